site_name: torchtrg
site_description: The tensor renormalization group in PyTorch
site_dir: build/site
theme:
  name: readthedocs
  highlightjs: false
nav:
  - index.md
  - models.md
  - fields.md
  - schemes.md
  - infinite.md
  - clusters.md
  - truncators.md
  - observables.md
  - accuracy.md
  - checks.md
  - studies.md
  - devices.md
  - silver_blaze.md
  - critical.md
  - extending.md
  - performance.md
  - reference.md
  - architecture.md
validation:
  omitted_files: warn
  anchors: warn
markdown_extensions:
  - tables
  - pymdownx.highlight
  - pymdownx.superfences
  - pymdownx.arithmatex
extra_javascript:
  - https://cdn.jsdelivr.net/npm/mathjax@2.7.9/MathJax.js?config=TeX-MML-AM_CHTML
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            docstring_options:
              warn_missing_types: false
