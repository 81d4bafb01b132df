site_name: optctl
site_description: Differentiable optimal control in JAX
strict: true
use_directory_urls: false
exclude_docs: _tools/
hooks: [docs/_tools/notebooks.py]
validation: {omitted_files: warn, unrecognized_links: warn, anchors: warn}

theme:
  name: material
  font: false
  features: [navigation.sections, navigation.footer, content.code.copy]

markdown_extensions:
  - md_in_html
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 2}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [docs/_tools/signatures.py]
            docstring_section_style: list
            docstring_options: {warn_missing_types: false}
            filters: ["!^_"]
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            line_length: 80
            show_bases: false
            show_labels: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false

nav:
  - Start:
      - index.md
      - tutorial.md
      - examples.md
      - migrating.md
  - Guides:
      - problems.md
      - methods.md
      - success.md
      - failures.md
      - jumps.md
      - sampled.md
      - plant.md
      - phases.md
      - fitting.md
      - ensembles.md
      - levels.md
      - delays.md
      - noise.md
      - jax.md
      - files.md
  - Reference:
      - api.md
      - reference/problems.md
      - reference/solving.md
      - reference/methods.md
      - reference/analysis.md
      - reference/noise.md
  - Background:
      - papers.md
      - mathematics.md
      - benchmarks.md
      - contributing.md
