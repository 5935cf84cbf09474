FROM python:3.11-slim AS build
WORKDIR /source
COPY pyproject.toml README.md LICENSE ./
COPY connectors connectors
COPY streamseg streamseg
RUN python -m venv /opt/streamseg && /opt/streamseg/bin/pip install --no-cache-dir ".[avro]"

FROM python:3.11-slim
COPY --from=build /opt/streamseg /opt/streamseg
# A new named volume takes over the owner of the folder that it is mounted on.
RUN useradd --create-home --uid 10001 streamseg && install -d -o streamseg -g streamseg /state
ENV PATH=/opt/streamseg/bin:$PATH
USER 10001
WORKDIR /home/streamseg
# Compiles the kernels into the user's cache, so that a container does not start by doing it.
RUN streamseg demo
VOLUME /state
EXPOSE 8080
ENTRYPOINT ["streamseg"]
CMD ["--help"]
