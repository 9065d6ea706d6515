# From the project's root: docker build -f deploy/Dockerfile -t d4l-net:0.1.0 .
# BASE is any image with Python 3.11 or newer, pip, sh and find.
ARG BASE=python:3.11-slim

FROM ${BASE} AS build
# For example excel,hdf5
ARG EXTRAS=""
WORKDIR /src
COPY pyproject.toml README.md ./
COPY d4l_net ./d4l_net
# The last step lets any user run it, whatever umask the sources were checked out with.
RUN python3 -m venv --without-pip /opt/d4l \
    && python3 -m pip --python /opt/d4l/bin/python install --no-cache-dir ".${EXTRAS:+[$EXTRAS]}" \
    && chmod -R a+rX /opt/d4l

FROM ${BASE}
COPY --from=build /opt/d4l /opt/d4l
# A new volume takes this mode, so an agent can keep its lease there under any user id.
RUN mkdir -m 1777 /lease
ENV PATH=/opt/d4l/bin:$PATH HOME=/tmp
USER 10001:10001
CMD ["d4l-agent", "--help"]
