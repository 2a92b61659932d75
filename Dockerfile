FROM python:3.13.11-slim AS base

FROM base AS build
WORKDIR /src
COPY pyproject.toml constraints.txt README.md ./
COPY worker worker
RUN python -m venv --without-pip /opt/ctd-worker \
    && pip --python /opt/ctd-worker/bin/python install --no-cache-dir --constraint constraints.txt '.[msk]'

FROM base
COPY --from=build /opt/ctd-worker /opt/ctd-worker
ENV PATH=/opt/ctd-worker/bin:$PATH
ENV CTD_METRICS_HOST=0.0.0.0
# A number, so that Kubernetes can verify runAsNonRoot.
USER 10001:10001
EXPOSE 9464
ENTRYPOINT ["ctd-worker"]
CMD ["run"]
