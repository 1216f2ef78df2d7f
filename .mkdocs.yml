# The manual as a site: `make docs`.
site_name: bayesbundle
site_dir: build/site
# So that the pages also open straight from the disk.
use_directory_urls: false
strict: true
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
hooks: [docs/hooks.py]
exclude_docs: |
  /hooks.py
  __pycache__/

nav:
  - Home: index.md
  - Getting started:
      - install.md
      - Tutorial: tutorial.md
      - gallery.md
  - Guides:
      - model-file.md
      - data.md
      - fitting.md
      - questions.md
      - verification.md
  - Special models:
      - more-models.md
      - Populations: populations.md
      - sbml-and-petab.md
      - pyro.md
  - Other jobs:
      - Many data sets: many-data-sets.md
      - propagation.md
      - training.md
  - Reference:
      - commands.md
      - reference.md
      - files.md
      - findings.md
      - glossary.md
      - performance.md
  - For maintainers:
      - method.md
      - architecture.md
      - extending.md

theme:
  name: material
  # The theme's own fonts would come from another host.
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections]

markdown_extensions:
  - pymdownx.superfences
  - toc: { permalink: true }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            filters: ["!^_", "^__(call|getitem|iter|len)__$"]
            heading_level: 3
            inherited_members: true
            members_order: source
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
            docstring_section_style: list
