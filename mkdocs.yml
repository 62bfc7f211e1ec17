site_name: binno_jax
strict: true
use_directory_urls: false # so that the built site also opens from a folder
theme:
  name: readthedocs
  highlightjs: false # it would come from the network; Pygments does the job as the site is built
  navigation_depth: 2
extra_css: [site.css]
exclude_docs: "*.py"
hooks: [docs/hooks.py]
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.highlight: { noclasses: true }
  - pymdownx.superfences
  - toc:
      permalink: true
      # GitHub's anchors, so that a link works in both places.
      slugify: !!python/object/apply:pymdownx.slugs.slugify { kwds: { case: lower } }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [docs/docstrings.py]
            docstring_options: { warn_missing_types: false }
            docstring_section_style: list
            filters: ["!^_", "!^(replace|slope_x|slope_y|with_explicit_closures)$"]
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false

nav:
  - Home: index.md
  - Tutorial:
      - tutorial.md
  - How to:
      - models.md
      - report.md
      - sweeps.md
      - filling.md
      - levels.md
      - constraints.md
      - scikit-learn.md
      - scale.md
      - video.md
      - own-problem.md
      - hyperparameters.md
      - own-method.md
      - checks.md
  - Reference:
      - api.md
      - api-main.md
      - api-solver.md
      - api-modules.md
      - command-line.md
      - files.md
      - datasets.md
      - changelog.md
  - Explanation:
      - methods.md
      - solving.md
      - theory.md
      - reproducing.md
      - results.md
      - performance.md
      - first-call.md
      - architecture.md
