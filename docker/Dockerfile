# From the root of the checkout (needs BuildKit, Podman or Buildah; see docs/install.md):
#   docker build -f docker/Dockerfile -t subdiffx .
#   docker run --rm --user "$(id -u):$(id -g)" -v "$PWD:/data" subdiffx run case.toml
# On several ranks, add: -e RANKS=4 --shm-size 1g

# Debian or Ubuntu for x86-64, whose python3 is 3.12 or later.
ARG BASE=debian:trixie-slim
FROM ${BASE}

# The secrets are optional. They carry a site's mirrors and certificates, which then stay out of the layers.
# The compiler and the headers have to stay: forms are compiled at run time.
RUN --mount=type=secret,id=apt-sources,target=/etc/apt/sources.list.d/site.list,mode=0444 \
    --mount=type=secret,id=apt-conf,target=/etc/apt/apt.conf.d/99site,mode=0444 \
    --mount=type=secret,id=certificates,mode=0444 \
    apt-get update \
    && DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends \
        ca-certificates gcc libc6-dev python3-dev python3-venv tini \
    && apt-get clean \
    && rm -rf /var/lib/apt/lists/* /var/log/apt/*

COPY . /usr/src/subdiffx
RUN --mount=type=secret,id=pip-conf,target=/etc/pip.conf \
    --mount=type=secret,id=certificates \
    cd /usr/src/subdiffx \
    && python3 -m venv /opt/subdiffx \
    && /opt/subdiffx/bin/pip install --no-cache-dir --disable-pip-version-check -c constraints.txt . \
    && install -m 755 docker/entrypoint /usr/local/bin/entrypoint \
    && rm -rf build ./*.egg-info

# Any --user can write to both. The caches of forms and of Matplotlib go below HOME.
RUN useradd --uid 10001 --user-group --no-create-home --home-dir /home/subdiffx subdiffx \
    && install -d -m 1777 /home/subdiffx /data
ENV HOME=/home/subdiffx \
    PATH=/opt/subdiffx/bin:/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin
USER 10001:10001
WORKDIR /data

# Process 1 ignores a signal for which it has no handler yet; tini passes every signal on.
ENTRYPOINT ["/usr/bin/tini", "-s", "--", "/usr/local/bin/entrypoint"]
CMD []
