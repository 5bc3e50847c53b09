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
  - algorithms.md
  - In a chain:
      - choosing.md
      - sqn.md
      - networks.md
      - tuning_free.md
      - recipes.md
  - Over many seeds:
      - runs.md
      - studies.md
      - theory.md
      - paper.md
  - leaderboard.md
  - Fitting:
      - fitting.md
      - data.md
      - least_squares.md
      - errors.md
      - derivatives.md
      - expectations.md
  - Benchmarks:
      - Overview: benchmarks.md
      - benchmarks/steps.md
      - benchmarks/accuracy.md
      - benchmarks/seconds.md
      - benchmarks/cutest.md
      - benchmarks/expectations.md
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
