site_name: jaxda
site_description: Differentiable ensemble data assimilation in JAX
strict: true
validation:
  anchors: warn
  omitted_files: warn
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]
markdown_extensions:
  - pymdownx.superfences
  - toc: { permalink: true }
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_options: { warn_unknown_params: false, warn_missing_types: false }
            filters: ["!^_"]
            inherited_members: false
            heading_level: 3
            merge_init_into_class: true
            show_root_heading: true
            show_source: false
nav:
  - Start: index.md
  - Guides:
      - Choosing a filter: filters.md
      - My model is in JAX: jax-model.md
      - A JAX model on a real grid: named-fields.md
      - My model writes files: files.md
      - Grids: grids.md
      - Observations in files: observations.md
      - What instruments measure: quantities.md
      - Cycling through files: cycling.md
      - Smoothing and parameters: smoothing.md
      - Tuning: tuning.md
      - Devices: devices.md
  - Reference:
      - Command line: command-line.md
      - Experiments: experiments.md
      - Methods: methods.md
      - Results: results.md
      - Limits: limits.md
      - Other toolkits: comparison.md
      - API: api.md
  - Developing:
      - Architecture: architecture.md
      - Extending: extending.md
      - Contributing: contributing.md
