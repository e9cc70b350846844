# Signmill's programs, with SoftHSM2 for trying them. For a real HSM, build on this image and add
# the vendor's PKCS#11 library; it is Debian because those libraries need glibc.
FROM golang:1.26-bookworm AS build
WORKDIR /src
COPY go.mod go.sum ./
RUN go mod download
COPY . .
# What --version prints. By default, make asks git for the commit.
ARG VERSION
RUN make release

FROM debian:bookworm-slim
RUN apt-get update \
 && apt-get install -y --no-install-recommends ca-certificates softhsm2 \
 && rm -rf /var/lib/apt/lists/* \
 && useradd --uid 10001 --user-group --create-home signmill \
 && install -d -o signmill -g signmill /var/lib/signmill
COPY --from=build /src/bin/release/ /usr/local/bin/
USER 10001:10001
WORKDIR /var/lib/signmill
CMD ["worker", "run"]
