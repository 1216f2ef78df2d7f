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
  - Tutorial: tutorial.md
  - Guides:
      - model-file.md
      - more-models.md
      - data.md
      - fitting.md
      - questions.md
      - sbml-and-petab.md
      - Populations: populations.md
      - pyro.md
      - propagation.md
      - Many data sets: many-data-sets.md
      - training.md
      - case-studies.md
  - Reference:
      - commands.md
      - reference.md
      - glossary.md
  - Inside:
      - Verification: verification.md
      - performance.md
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
