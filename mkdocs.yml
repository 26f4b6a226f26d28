site_name: jaxobs
site_dir: build/site
use_directory_urls: false  # So that the site also opens from a folder, with no server.
strict: true
hooks: [tools/site.py]
extra_css: [site.css]
validation: {omitted_files: warn, unrecognized_links: warn, anchors: warn}

theme:
  name: material
  font: false
  palette: {primary: blue grey, accent: teal}
  features:
    - content.code.copy
    - navigation.footer
    - navigation.sections
    - navigation.tabs
    - toc.integrate  # So that a command's widest tables fit.

markdown_extensions:
  - admonition
  - tables
  - toc: {permalink: true, toc_depth: 3}
  - pymdownx.highlight: {pygments_lang_class: true}
  - pymdownx.superfences

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            members: false  # A page names the methods that are public.
            inherited_members: true
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            show_labels: false
            separate_signature: true
            merge_init_into_class: true
            docstring_section_style: list
            docstring_options:
              warn_missing_types: false
              warn_unknown_params: false
              returns_multiple_items: false
              returns_named_value: false

nav:
  - Start:
      - Overview: index.md
      - start/install.md
      - start/first-map.md
      - start/first-diagnosis.md
      - start/first-gradient.md
      - start/choosing.md
      - Notebooks:
          - Mapping: notebooks/1-mapping.md
          - Diagnosing R: notebooks/2-diagnosing.md
          - Error maps: notebooks/3-error-maps.md
          - Covariance matching: notebooks/4-covariance-matching.md
          - Training: notebooks/5-training.md
          - Planning observations: notebooks/6-planning.md
          - Real temperatures: notebooks/7-real-data.md
          - On a GPU: notebooks/8-gpu.md
  - How-to:
      - how-to/read-files.md
      - Maps:
          - how-to/climatology.md
          - how-to/check-a-map.md
          - how-to/predict.md
          - how-to/products.md
          - how-to/time.md
          - how-to/model-grid.md
          - how-to/currents.md
          - how-to/two-variables.md
          - how-to/positive.md
          - how-to/given-parameters.md
          - how-to/divand.md
      - Errors:
          - how-to/diagnose.md
          - how-to/export.md
          - how-to/triple-collocation.md
          - how-to/collocate.md
          - how-to/error-maps.md
          - how-to/match-covariances.md
      - In JAX:
          - how-to/jax.md
          - how-to/mapping-in-jax.md
          - how-to/estimators.md
          - how-to/covariances.md
          - how-to/analyse.md
          - how-to/approximate-errors.md
          - how-to/filter.md
          - how-to/verify.md
          - how-to/devices.md
  - Reference:
      - reference/commands.md
      - reference/files.md
      - reference/columns.md
      - reference/departures.md
      - reference/results.md
      - reference/warnings.md
      - Python API:
          - Overview: reference/api/index.md
          - reference/api/xr.md
          - reference/api/io.md
          - reference/api/plot.md
          - reference/api/geometry.md
          - reference/api/covariance.md
          - reference/api/analysis.md
          - reference/api/mapping.md
          - reference/api/estimate.md
          - reference/api/matching.md
          - reference/api/ensemble.md
      - changelog.md
  - Explanation:
      - explanation/glossary.md
      - explanation/mapping-model.md
      - explanation/climatologies.md
      - explanation/diva.md
      - explanation/error-fields.md
      - explanation/estimators.md
      - explanation/recommended.md
      - explanation/free-runs.md
      - explanation/matching.md
      - explanation/ensemble.md
      - explanation/equations.md
      - experiments.md
      - explanation/performance.md
      - contributing.md
