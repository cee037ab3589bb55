# Zensical builds the manual, and reads this format.
site_name: apserver
site_description: A force server that gives defects a precise potential, and the bulk a fast one
use_directory_urls: false # so that site/index.html can be opened as a file

theme:
  font: false
  features: [navigation.sections, navigation.footer, content.code.copy]

extra_css: [tables.css]

markdown_extensions:
  - tables
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [., clients]
          options:
            heading_level: 3
            show_root_heading: true
            show_source: false
            show_bases: false
            merge_init_into_class: true
            members_order: source
            filters: ["!^_"]

nav:
  - Start here: index.md
  - gain.md
  - Tutorials:
      - tutorials/peierls.md
      - tutorials/indentation.md
      - tutorials/precipitate.md
      - tutorials/vacancy.md
  - How-to:
      - calibration.md
      - checking.md
      - lammps.md
      - python.md
      - ipi.md
      - time-steps.md
      - networks.md
      - audit.md
      - monitoring.md
      - cluster.md
  - Method and evidence:
      - method.md
      - descriptors.md
      - validation.md
      - larger-studies.md
      - performance.md
  - The paper's method:
      - paper/set-up.md
      - paper/descriptors.md
      - paper/results.md
  - Reference:
      - glossary.md
      - configuration.md
      - references.md
      - files.md
      - api.md
      - zeromq.md
      - licences.md
