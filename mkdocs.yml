# `make docs` builds this into site/. A dead link or anchor fails the build.
site_name: eisdl
strict: true
use_directory_urls: false # so that site/index.html opens from disk
theme:
  name: readthedocs
  highlightjs: false # it would load from another site
extra_css: [site.css]
hooks: [scripts/site_pages.py]
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
nav:
  - Start: index.md
  - Guides:
      - data.md
      - analysis.md
      - circuits.md
      - report.md
      - drt.md
      - models.md
      - networks.md
      - notebooks.md
      - sweeps.md
      - compare.md
      - deploy.md
      - extending.md
  - Reference:
      - api.md
      - reference.md
      - datasets.md
      - results.md
      - papers.md
  - How it works:
      - priors.md
      - solver.md
      - architecture.md
