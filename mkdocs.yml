site_name: emjax
theme: readthedocs
extra_css:
  - api/reference.css
exclude_docs: |
  api/extension.py
  __pycache__/
nav:
  - index.md
  - Fitting:
      - fitting.md
      - data.md
      - missing-data.md
      - priors.md
      - methods.md
      - searches.md
      - selection.md
      - analysis.md
      - plots.md
      - scale.md
      - GPUs: gpu.md
      - saving.md
  - Models:
      - mixtures.md
      - families.md
      - regression.md
      - hidden-markov-models.md
      - state-space.md
      - factor-analysis.md
      - censored-data.md
      - item-response.md
      - tomography.md
      - grammars.md
      - your-own-model.md
      - your-own-method.md
      - gradients.md
  - About:
      - migrating.md
      - performance.md
      - architecture.md
      - sources.md
  - Reference:
      - api/fitting.md
      - api/models.md
      - api/families.md
      - api/methods-and-searches.md
      - api/analysis.md
      - api/writing-a-model.md
      - api/writing-a-method.md
      - api/errors-and-warnings.md
      - api/modules.md
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions:
              - docs/api/extension.py
            show_root_heading: true
            show_source: false
            show_bases: false
            show_labels: false
            separate_signature: true
            show_attribute_values: false
            # A class shows only the members that its entry lists. Do not set inherited_members
            # here: with no list, it shows every inherited member, even the private ones.
            members: false
            merge_init_into_class: true
            docstring_options:
              warn_missing_types: false
              returns_multiple_items: false
