site_name: enslm
use_directory_urls: false
theme:
  name: readthedocs
  highlightjs: false
nav:
  - index.md
  - models.md
  - files.md
  - 4dvar.md
  - methods.md
  - least-squares.md
  - clusters.md
  - troubleshooting.md
  - mathematics.md
  - formats.md
  - api.md
  - architecture.md
  - benchmarks.md
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [., models]
          options:
            heading_level: 3
            show_root_heading: true
            show_source: false
            show_bases: false
            merge_init_into_class: true
            filters: ["!^_"]
            docstring_options: { warn_missing_types: false }
