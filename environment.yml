# The package with every engine. In the checkout: micromamba create -f environment.yml
name: mathieu-bridge
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python>=3.11,<3.14
  - pip
  - elegant
  - bmad
  - pip:
      - .[xsuite,test]
