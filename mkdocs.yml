site_name: torchtrg
site_description: The tensor renormalization group in PyTorch
site_dir: build/site
theme:
  name: readthedocs
  highlightjs: false
nav:
  - index.md
  - Start:
      - tutorial.md
      - ideas.md
  - How to:
      - models.md
      - observables.md
      - accuracy.md
      - checks.md
      - studies.md
      - schemes.md
      - infinite.md
      - truncators.md
      - devices.md
      - extending.md
  - Worked examples:
      - scaling.md
      - critical.md
      - silver_blaze.md
      - fields.md
  - Reference:
      - limits.md
      - performance.md
      - reference.md
      - reference/models.md
      - reference/schemes.md
      - reference/checks.md
      - reference/error_bars.md
      - reference/command_line.md
      - reference/files.md
      - reference/runtime.md
  - Development:
      - contributing.md
      - architecture.md
validation:
  omitted_files: warn
  anchors: warn
markdown_extensions:
  - tables
  - pymdownx.highlight
  - pymdownx.superfences
  - pymdownx.arithmatex
extra_css:
  - tables.css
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
