ARG BASE_IMAGE=debian:bookworm-slim

FROM ${BASE_IMAGE} AS python
RUN apt-get update \
    && DEBIAN_FRONTEND=noninteractive apt-get install --yes --no-install-recommends \
        ca-certificates python3 \
    && apt-get clean \
    && rm -rf /var/lib/apt/lists/*

FROM python AS builder
ENV PIP_NO_CACHE_DIR=1 PIP_DISABLE_PIP_VERSION_CHECK=1
RUN apt-get update \
    && DEBIAN_FRONTEND=noninteractive apt-get install --yes --no-install-recommends python3-venv \
    && apt-get clean \
    && python3 -m venv /opt/hippo-bids

# A stage of its own, so that other edits of pyproject.toml do not reinstall the libraries.
FROM builder AS requirements
COPY pyproject.toml /
RUN python3 -c 'import tomllib; \
print(*tomllib.load(open("/pyproject.toml", "rb"))["project"]["dependencies"], sep="\n")' \
    > /requirements.txt

# The lock file only constrains, so the development tools in it stay out.
# Bytecode is compiled here because a read-only root could never keep it.
FROM builder AS libraries
COPY requirements.lock /
COPY --from=requirements /requirements.txt /
RUN /opt/hippo-bids/bin/pip install --quiet --no-compile \
        --constraint /requirements.lock --requirement /requirements.txt \
    && find /opt/hippo-bids/lib -type d -name tests -prune -exec rm -rf {} + \
    && /opt/hippo-bids/bin/python -m compileall -q -j 0 /opt/hippo-bids/lib

# With -I, the commands ignore PYTHONPATH, the user's packages and the current folder.
FROM builder AS application
COPY pyproject.toml requirements.lock README.md LICENSE NOTICE /source/
COPY hippo_bids /source/hippo_bids
RUN PIP_CONSTRAINT=/source/requirements.lock \
        /opt/hippo-bids/bin/pip install --quiet --no-deps --no-warn-script-location \
        --root /staged /source \
    && sed -i '1s|.*|#!/opt/hippo-bids/bin/python -I|' /staged/opt/hippo-bids/bin/hippo-bids*

FROM python
COPY --from=libraries /opt/hippo-bids /opt/hippo-bids
COPY --from=application /staged/opt/hippo-bids /opt/hippo-bids

# Numba's kernels are compiled on the CPU that runs them. They are kept in OUTPUT_DIR/.cache,
# the one place that is sure to outlive the container.
# SINGULARITY_NO_EVAL keeps `apptainer run` from passing the arguments through a shell again.
ENV PATH=/opt/hippo-bids/bin:/usr/local/bin:/usr/bin:/bin \
    HIPPO_BIDS_CACHE=.cache \
    LANG=C.UTF-8 \
    PYTHONNOUSERSITE=1 \
    SINGULARITY_NO_EVAL=1

ARG VERSION=unknown
ARG REVISION=unknown
ARG CREATED
ARG SOURCE
LABEL org.opencontainers.image.title="hippo-bids" \
    org.opencontainers.image.description="A BIDS App for MRI of the hippocampus" \
    org.opencontainers.image.licenses="Apache-2.0 AND CC-BY-SA-4.0" \
    org.opencontainers.image.version="${VERSION}" \
    org.opencontainers.image.revision="${REVISION}" \
    org.opencontainers.image.created="${CREATED}" \
    org.opencontainers.image.source="${SOURCE}"

ENTRYPOINT ["/opt/hippo-bids/bin/hippo-bids"]
