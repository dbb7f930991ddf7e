site_name: mckendrick
site_description: Population and epidemic models with continuous age and time since infection
use_directory_urls: false
theme:
  name: readthedocs
  highlightjs: false
validation:
  omitted_files: warn
  anchors: warn
nav:
  - index.md
  - tutorial.md
  - Models:
      - format.md
      - tables.md
      - groups.md
      - interventions.md
  - Analyses:
      - commands.md
      - python.md
      - bifurcations.md
      - demography.md
      - age_groups.md
      - fitting.md
      - sensitivity.md
      - sweeps.md
      - pictures.md
      - theory.md
  - The papers' models:
      - papers/li_brauer.md
      - papers/thieme_castillo_chavez.md
      - papers/immigration.md
      - papers/inaba.md
      - papers/banasiak_massoukou.md
  - Worked analyses:
      - worked/rubella.md
      - worked/aids.md
      - studies/hiv_oscillations.md
      - studies/inaba_oscillations.md
      - studies/immigration_direction.md
  - Behind the numbers:
      - methods.md
      - validation.md
      - speed.md
      - architecture.md
