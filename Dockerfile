FROM python:3.11-slim AS build
WORKDIR /source
COPY pyproject.toml README.md LICENSE ./
COPY connectors connectors
COPY streamseg streamseg
RUN python -m venv /opt/streamseg && /opt/streamseg/bin/pip install --no-cache-dir ".[avro,protobuf]"

FROM python:3.11-slim
COPY --from=build /opt/streamseg /opt/streamseg
# A new named volume takes over the owner of the folder that it is mounted on.
RUN useradd --create-home --uid 10001 streamseg && install -d -o streamseg -g streamseg /state
# The kernels are compiled now, so that a container does not start by doing it. They are made for
# any processor of this architecture, and are read by any user, also from a read-only root.
ENV PATH=/opt/streamseg/bin:$PATH NUMBA_CACHE_DIR=/opt/kernels NUMBA_CPU_NAME=generic
RUN streamseg demo && chmod -R a+rX /opt/kernels
USER 10001
WORKDIR /home/streamseg
VOLUME /state
EXPOSE 8080
ENTRYPOINT ["streamseg"]
CMD ["--help"]
