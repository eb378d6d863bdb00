# The receiver. Build it from the top of a clone: docker build -f packaging/Dockerfile .
# The base needs useradd, CA certificates, and Python 3.10 or newer with venv.
ARG BASE_IMAGE=python:3.13-slim

FROM ${BASE_IMAGE} AS build
COPY . /source
RUN python3 -m venv /opt/update-receiver \
    && /opt/update-receiver/bin/pip install --no-cache-dir --constraint /source/constraints.txt '/source[postgres]'

FROM ${BASE_IMAGE}
RUN useradd --uid 10001 --user-group --home-dir /var/lib/update-receiver --shell /usr/sbin/nologin update-receiver \
    && install -d -o 10001 -g 10001 -m 700 /var/lib/update-receiver
COPY --from=build /opt/update-receiver /opt/update-receiver
# Temporary files can be large, so they go to the volume and not into memory.
ENV PATH=/opt/update-receiver/bin:$PATH \
    TMPDIR=/var/lib/update-receiver \
    UPDATE_RECEIVER_DB=/var/lib/update-receiver/receiver.db \
    UPDATE_RECEIVER_HOST=0.0.0.0 \
    UPDATE_RECEIVER_PORT=8080
# By number, so that Kubernetes can tell that it is not root.
USER 10001:10001
VOLUME /var/lib/update-receiver
EXPOSE 8080
HEALTHCHECK --interval=30s --timeout=10s --start-period=2m CMD ["python3", "-c", "\
import http.client, os; \
server = http.client.HTTPConnection('127.0.0.1', int(os.environ['UPDATE_RECEIVER_PORT'])); \
server.request('GET', '/healthz'); \
raise SystemExit(server.getresponse().status != 200)"]
ENTRYPOINT ["update-receiver"]
CMD ["serve"]
