site_name: qiray
site_description: A store for a large, changing matrix, with models that stay current
theme:
  name: readthedocs
  highlightjs: false # it would be fetched from another site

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
            docstring_style: google
            docstring_options:
              returns_multiple_items: false
            filters: ["!^_"]
            inherited_members: true
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_toc_entry: false
            show_source: false

nav:
  - index.md
  - Guides:
      - guide/recommendations.md
      - guide/regression.md
      - guide/topics.md
  - Manual:
      - interface.md
      - cli.md
      - formats.md
      - recommender.md
      - serving.md
      - low-rank.md
      - ridge.md
      - predictions.md
      - live.md
      - accuracy.md
      - writes.md
      - durability.md
      - object-storage.md
      - cluster.md
      - performance.md
      - paper.md
      - glossary.md
  - Reference:
      - reference/qiray.md
      - reference/sklearn.md
      - reference/plot.md
      - reference/paper.md
      - reference/typing.md
  - Internals:
      - architecture.md
      - storage-format.md
