site_name: grs-sionna
site_dir: build/site
strict: true
use_directory_urls: false  # So that the pages open from disk.
hooks: [scripts/manual.py]
watch: [README.md, notebooks]

theme:
  name: readthedocs
  navigation_depth: 2

markdown_extensions:
  - toc: {permalink: "#"}

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

not_in_nav: licence.md

nav:
  - Overview: index.md
  - tour.md
  - concepts.md
  - Guides:
      - optimizer.md
      - sionna.md
      - link.md
      - nr.md
      - drops.md
      - error-rates.md
      - studies.md
      - results.md
  - Notebooks:
      - notebooks/1-first-design.md
      - notebooks/2-link-in-sionna.md
      - notebooks/3-comparing-schemes.md
      - notebooks/4-channel-knowledge.md
      - notebooks/5-ray-traced-street.md
      - notebooks/6-learned-precoder.md
      - notebooks/7-error-rates.md
      - notebooks/8-learned-demapper.md
  - Reference:
      - api.md
      - reference/grs_sionna.md
      - reference/grs_sionna.fading.md
      - reference/grs_sionna.phy.md
      - reference/grs_sionna.plotting.md
      - scenarios.md
      - formats.md
  - Background:
      - gains.md
      - paper.md
      - performance.md
      - algorithms.md
      - architecture.md
