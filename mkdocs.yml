site_name: sqnjax
site_description: Stochastic quasi-Newton optimizers for JAX
use_directory_urls: false
theme:
  name: material
  font: false
  features: [content.code.copy]
extra_css: [site.css]
nav:
  - index.md
  - choosing.md
  - networks.md
  - recipes.md
  - studies.md
  - leaderboard.md
  - runs.md
  - theory.md
  - paper.md
  - fitting.md
  - least_squares.md
  - errors.md
  - derivatives.md
  - data.md
  - expectations.md
  - Benchmarks:
      - Overview: benchmarks.md
      - benchmarks/accuracy.md
      - benchmarks/cutest.md
      - benchmarks/tables.md
      - benchmarks/constraints.md
      - benchmarks/epochs.md
      - benchmarks/expectations.md
      - benchmarks/steps.md
  - api.md
  - architecture.md
validation:
  anchors: warn
markdown_extensions:
  - tables
  - pymdownx.highlight
  - pymdownx.superfences
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: true
            show_source: false
            separate_signature: true
            docstring_section_style: list
            docstring_options:
              warn_missing_types: false
