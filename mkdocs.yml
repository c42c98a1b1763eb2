site_name: torch_eirc
site_description: Excitatory-inhibitory reservoir computing for PyTorch
use_directory_urls: false  # so that the built pages also open from disk

theme:
  name: material
  font: false  # nothing is fetched from elsewhere
  features: [content.code.copy, navigation.footer, navigation.sections, navigation.tabs]
extra_css: [site.css]

nav:
  - Start: index.md
  - Tutorials:
      - tutorials/reservoir.md
      - tutorials/lstm.md
      - tutorials/encoder.md
      - tutorials/dynamics.md
  - Guides:
      - In your own model:
          - guides/lstm.md
          - guides/layer.md
          - guides/pytorch.md
          - guides/hybrid.md
          - guides/lightning.md
      - From data, in one call:
          - guides/dynamics.md
          - guides/auto_fit.md
          - guides/classification.md
          - guides/forecasting.md
          - guides/files.md
      - Studying reservoirs:
          - guides/diagnostics.md
          - guides/sweeps.md
          - guides/migrating.md
      - Running it:
          - guides/deployment.md
          - guides/gpu.md
          - guides/streams.md
  - Benchmarks:
      - Overview: benchmarks/index.md
      - benchmarks/lstm.md
      - benchmarks/hybrid.md
      - benchmarks/dynamics.md
      - benchmarks/auto_fit.md
      - benchmarks/classification.md
      - benchmarks/forecasting.md
      - benchmarks/reading.md
      - benchmarks/speed.md
      - benchmarks/platforms.md
      - benchmarks/paper.md
  - Reference:
      - Overview: reference/index.md
      - Python:
          - reference/recurrent.md
          - reference/layer.md
          - reference/models.md
          - reference/lightning.md
          - reference/dynamics.md
          - reference/automatic.md
          - reference/data.md
          - reference/diagnostics.md
          - reference/experiments.md
          - reference/plots.md
      - reference/commands.md
      - reference/model.md
      - reference/tasks.md
      - reference/layouts.md
      - reference/formats.md
      - reference/glossary.md
      - development.md

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}

hooks: [scripts/site_hooks.py]

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [scripts/site_docstrings.py]
            docstring_section_style: list
            filters: ["!^_", "!^on_", "!^teardown$", "!_extra_state$"]
            inherited_members: true
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            line_length: 88
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_symbol_type_heading: true
