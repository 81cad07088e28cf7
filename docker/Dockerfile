# DOLFINx comes as a wheel for x86_64 only, so build from the top of the repository with:
#   docker build --platform linux/amd64 -f docker/Dockerfile -t fem-dot .
# docker/verify.py replays this file without Docker; it knows only the instructions used here.
FROM debian:13.2-slim

# DOLFINx compiles each new form, so the compiler and Python's headers stay in the image.
# EGL, which brings Mesa's software driver, draws the figures without a screen.
RUN apt-get update \
    && apt-get install --yes --no-install-recommends \
        ca-certificates python3 python3-venv python3-dev gcc libc6-dev libegl1 \
    && rm -rf /var/lib/apt/lists/*

RUN useradd --create-home --uid 1000 fem \
    && install --directory --owner fem --group fem /data /var/cache/fem-dot

ENV PATH=/opt/fem-dot/bin:$PATH \
    XDG_CACHE_HOME=/var/cache/fem-dot \
    MPLCONFIGDIR=/var/cache/fem-dot/matplotlib

COPY pyproject.toml LICENSE README* /tmp/source/
COPY fem_dot /tmp/source/fem_dot
RUN python3 -m venv /opt/fem-dot \
    && pip install --no-cache-dir --quiet "/tmp/source[fenicsx]" \
    && rm -r /tmp/source

COPY docker/warm_up.py /opt/fem-dot/
USER fem
WORKDIR /data
# The cache is open to all, so that the image also runs as whoever owns a mounted folder.
RUN python /opt/fem-dot/warm_up.py && chmod -R a+rwX /var/cache/fem-dot

CMD ["mpirun", "-n", "2", "fem-dot", "example", "2.1", "-o", "out"]
