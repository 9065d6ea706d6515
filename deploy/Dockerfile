# From the project's root: docker build -f deploy/Dockerfile -t d4l-net:0.2.0 .
# BASE is any image with Python 3.11 or newer, pip, sh and find. `make base-image` makes one without a registry.
ARG BASE=python:3.11-slim
FROM ${BASE}

# For example excel,hdf5
ARG EXTRAS=""
WORKDIR /src

# The libraries come first, around an empty package, so that a change to the source does not install them again.
# A new volume takes the mode of /lease, so an agent can keep its lease there under any user id.
COPY pyproject.toml ./
RUN python3 -m venv --without-pip /opt/d4l \
    && mkdir d4l_net && touch d4l_net/__init__.py README.md \
    && python3 -m pip --python /opt/d4l/bin/python install --quiet --no-cache-dir \
        ".${EXTRAS:+[$EXTRAS]}" \
    && mkdir -m 1777 /lease

# The first step lets any user run it, whatever umask the sources were checked out with.
COPY deploy/bin ./bin
COPY d4l_net ./d4l_net
RUN chmod -R a+rX d4l_net && install bin/* /opt/d4l/bin/ \
    && python3 -m pip --python /opt/d4l/bin/python install --quiet --no-cache-dir \
        --no-deps --force-reinstall .

WORKDIR /
ENV PATH=/opt/d4l/bin:$PATH HOME=/tmp
USER 10001:10001
CMD ["d4l-agent", "--help"]
