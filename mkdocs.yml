# `mkdocs build --strict` builds the site, and fails on a broken link.
site_name: meerr
site_description: Regression and prediction when covariates are measured with error
docs_dir: docs
exclude_docs: "*.py"
hooks: [docs/hooks.py]

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, search.highlight]
extra_css: [site.css]

nav:
  - Home: index.md
  - Vignettes:
      - Getting started: vignettes/1-getting-started.md
      - Stating the error: vignettes/2-stating-the-error.md
      - A dose-response curve: vignettes/3-dose-response.md
      - Two noisy nutrients: vignettes/4-two-nutrients.md
      - A survey design: vignettes/5-survey.md
      - Error bars on both axes: vignettes/6-both-axes.md
      - Choosing an interval: vignettes/7-choosing-an-interval.md
      - The paper's simulations: vignettes/8-paper-simulations.md
      - The Alzheimer's workflow: vignettes/9-alzheimers.md
  - Manual:
      - formula.md
      - reference.md
      - options.md
      - limits.md
      - files.md
      - coming-from-r.md
      - data.md
      - api.md
  - Evidence:
      - method.md
      - accuracy.md
      - paper.md
      - speed.md
  - architecture.md

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_section_style: list
            docstring_options: {warn_unknown_params: false, warn_missing_types: false}
            inherited_members: true
            filters: ["!^_"]
            show_root_heading: true
            show_source: false
            show_bases: false
            show_signature: true
            separate_signature: true

markdown_extensions:
  - tables
  - toc: {permalink: true}
  - pymdownx.highlight
  - pymdownx.superfences

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
