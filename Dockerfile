FROM golang:1.26 AS build
SHELL ["/bin/bash", "-euo", "pipefail", "-c"]
WORKDIR /src
COPY go.mod go.sum ./
RUN go mod download
COPY . .
# Git's history does not reach the builder, so without a VERSION a digest of the sources names the build.
ARG VERSION
RUN digest=$(find . -type f -exec sha256sum {} + | LC_ALL=C sort | sha256sum | cut -c1-12); \
    CGO_ENABLED=0 go build -trimpath -ldflags="-s -w -X main.stampedVersion=${VERSION:-devel-src-$digest}" \
        -o /out/amqp-gw ./cmd/amqp-gw; \
    mkdir /out/tmp /out/data /out/doc; \
    cp LICENSE /out/doc; \
    bash packaging/notices /out/amqp-gw >/out/doc/THIRD-PARTY-NOTICES.txt

FROM scratch
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/
COPY --from=build /out/amqp-gw /amqp-gw
COPY --from=build /out/doc /usr/share/doc/amqp-gw
COPY --from=build --chown=65532:65532 /out/tmp /tmp
COPY --from=build --chown=65532:65532 /out/data /data
# Neither is a setting, which would override a settings file. There is no WORKDIR, because relative paths start at /.
ENV STATE_DIRECTORY=/data HEALTHCHECK_SOCKET=amqp-gw
USER 65532:65532
EXPOSE 5671
HEALTHCHECK --interval=10s --timeout=5s --start-period=1m CMD ["/amqp-gw", "healthcheck"]
ENTRYPOINT ["/amqp-gw"]
CMD ["serve"]
