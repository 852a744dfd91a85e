# For a GPU:  docker build -t deepspat .
# CPU only:   docker build -t deepspat --build-arg EXTRAS=cluster .
# The CUDA libraries come as wheels, with TensorFlow. The host supplies only the driver.
FROM python:3.11.11-slim-bookworm

ARG EXTRAS=gpu,cluster
ENV PATH=/opt/deepspat/bin:$PATH \
    NVIDIA_VISIBLE_DEVICES=all \
    NVIDIA_DRIVER_CAPABILITIES=compute,utility \
    HOME=/home/deepspat

# The wheels bring GDAL, PROJ and GEOS. That of rasterio leaves only expat to the system.
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install --yes --no-install-recommends libexpat1 \
    && rm -rf /var/lib/apt/lists/*

COPY pyproject.toml constraints.txt README.md /src/
COPY deepspat_cli /src/deepspat_cli
RUN python -m venv /opt/deepspat \
    && pip install --no-cache-dir --constraint /src/constraints.txt "/src[${EXTRAS}]" \
    && rm -r /src \
    && useradd --uid 1000 --no-create-home deepspat \
    && install --directory --mode 1777 /home/deepspat \
    && install --directory --owner deepspat /data

USER 1000
WORKDIR /data
ENTRYPOINT ["deepspat"]
CMD ["--help"]
