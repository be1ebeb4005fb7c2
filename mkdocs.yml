site_name: gfd_torch
strict: true
use_directory_urls: false  # so that site/index.html opens without a server
exclude_docs: |
  hooks.py
  __pycache__/
hooks: [docs/hooks.py]
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections, navigation.footer]
extra_css: [style.css]
markdown_extensions:
  - admonition
  - tables
  - toc: {permalink: true}
  - pymdownx.superfences
  - pymdownx.arithmatex: {generic: true}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            extensions: ["docs/hooks.py:DefaultsByValue"]
            separate_signature: true
            merge_init_into_class: true
            inherited_members: [with_priors]
            members_order: source
            docstring_section_style: list
            docstring_options: {warn_missing_types: false, returns_multiple_items: false}
            filters: ["!^_", "!_extra_state$"]
nav:
  - Home: index.md
  - install.md
  - Tutorials:
      - tutorials/detector.md
      - tutorials/data.md
      - tutorials/network.md
      - tutorials/pilots.md
      - tutorials/receiver.md
      - tutorials/figures.md
  - Reference:
      - terms.md
      - model.md
      - detectors.md
      - posterior.md
      - scenarios.md
      - signals.md
      - real_channels.md
      - receiver.md
      - your_own.md
      - files.md
      - studies.md
      - rare.md
      - figures.md
      - columns.md
      - layers.md
      - training.md
  - Measurements:
      - results.md
      - performance.md
      - paper.md
  - API:
      - api.md
      - api/detectors.md
      - api/learned.md
      - api/priors.md
      - api/simulation.md
      - api/studies.md
      - api/metrics.md
  - Development:
      - architecture.md
