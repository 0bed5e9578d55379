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
  - Tutorial:
      - From exports to a prediction: tutorial.md
  - Guides:
      - guides/read-files.md
      - guides/check-spectra.md
      - guides/fit-circuits.md
      - guides/relaxation-times.md
      - guides/train-a-label-model.md
      - guides/use-the-first-check-up.md
      - guides/train-the-circuit-network.md
      - guides/your-own-network.md
      - guides/your-own-recipe.md
      - guides/notebooks.md
      - guides/sweep-and-track.md
      - guides/compare-models.md
      - guides/predict-and-export.md
      - guides/put-a-model-on-a-chip.md
      - guides/extend.md
      - guides/upgrade.md
      - guides/work-on-eisdl.md
  - Reference:
      - reference/terms.md
      - reference/commands.md
      - reference/config.md
      - reference/recipe.md
      - reference/columns.md
      - reference/formats.md
      - reference/circuits.md
      - reference/reports.md
      - reference/runs.md
      - reference/exports.md
      - reference/api.md
      - reference/docstrings.md
      - reference/extensions.md
      - reference/datasets.md
      - reference/results.md
      - reference/papers.md
  - How it works:
      - how/reading.md
      - how/fitting.md
      - how/priors.md
      - how/solver.md
      - how/drt.md
      - how/circuit-networks.md
      - how/label-models.md
      - how/intervals.md
      - how/architecture.md
