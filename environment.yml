# micromamba create -f environment.yml, or conda env create -f environment.yml. See docs/install.md.
name: dolfinx-goasc
channels:
  - conda-forge
  - nodefaults
dependencies: # keep these last: .ci/conda appends to them
  - python>=3.11
  - fenics-dolfinx=0.11
  - petsc=*=real*
  - openmpi
  - numpy>=2
  - scipy>=1.15
  - threadpoolctl>=3.5
  - matplotlib-base>=3.8
  - pip
