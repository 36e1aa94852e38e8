"""The rules of `toward`, `arms` and `only`, worked out on every row of a study."""
