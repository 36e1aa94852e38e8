site_name: deepinc
site_description: Incremental propensity score effects for longitudinal studies with dropout
site_dir: outputs/site
use_directory_urls: false  # so that the pages open from disk
strict: true
theme:
  name: readthedocs
  highlightjs: false
extra_css: [tables.css]
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: true
            show_source: false
            members_order: source
nav:
  - index.md
  - Tutorials: [star.md, heart.md, nafld.md, eunomia.md]
  - Your data: [data.md, time-zero.md, follow-up.md, records.md, omop.md, surveys.md, files.md]
  - Your analysis: [questions.md, protocols.md, outcomes.md, long-studies.md, diagnostics.md, sensitivity.md, runs.md]
  - The models: [architecture.md, pretraining.md, sweeps.md, toolkit.md]
  - Background: [method.md, benchmarks.md, paper.md, from-r.md]
  - Reference: [settings.md, api.md, upgrading.md]
