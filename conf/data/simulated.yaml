# Used unless data.path or data.dataset names a table.
defaults: [_table, _self_]

scenario: clinic
n: 1000
seed: 0
