# Build from the repository's root: docker build -f docker/Dockerfile -t dolfinx-goasc .
FROM dolfinx/dolfinx:v0.11.0

WORKDIR /opt/dolfinx-goasc
COPY . .
# Without the `wheel` extra, this uses the image's own DOLFINx, PETSc and MPI.
RUN python3 -m pip install --no-cache-dir -e ".[plot,test]"

ENV OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1
CMD ["python3", "demos/setup1.py"]
