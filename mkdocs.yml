site_name: bayes-sae
site_description: Bayesian small area estimation, with the classical methods beside it
use_directory_urls: false
theme:
  name: material
  font: false
  palette: { primary: blue grey, accent: blue }
  features: [content.code.copy, navigation.sections, navigation.footer]
extra_css: [extra.css]
hooks: [docs/mathml.py]
exclude_docs: "*.py"
validation: { anchors: warn, omitted_files: warn, unrecognized_links: warn }
markdown_extensions:
  - tables
  - toc: { permalink: true, toc_depth: 3 }
  - pymdownx.arithmatex: { generic: true }
  - pymdownx.highlight
  - pymdownx.superfences
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_section_style: list
            docstring_options: { warn_unknown_params: false, warn_missing_types: false }
            extensions: [docs/parameters.py]
            filters: ["!^_"]
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false
nav:
  - index.md
  - quick-start.md
  - Tutorials:
      - tutorials/counts.md
      - tutorials/survey.md
      - tutorials/census.md
  - which-model.md
  - Guides:
      - guides/counts.md
      - guides/direct-estimates.md
      - guides/area-level-models.md
      - guides/poverty-maps.md
      - guides/slopes-and-smooths.md
      - guides/spatial-regression.md
      - guides/comparing-models.md
      - guides/convergence.md
      - guides/working-with-estimates.md
      - guides/plots-and-reports.md
      - guides/saving-fits.md
      - guides/pymc.md
      - guides/simulation.md
      - guides/reading-files.md
      - guides/formulas.md
      - guides/neighbours.md
  - Methods:
      - methods/effects-and-priors.md
      - methods/counts.md
      - methods/design-based.md
      - methods/fay-herriot.md
      - methods/nested-error.md
      - methods/nested-error-classical.md
      - methods/census.md
      - methods/spatial-regression.md
      - methods/sampling.md
      - methods/internals.md
      - methods/comparison.md
  - Reference:
      - model-files.md
      - from-r.md
      - limits.md
      - validation.md
      - performance.md
      - api.md
      - papers.md
      - contributing.md
