FROM --platform=$BUILDPLATFORM docker.io/library/golang:1.26 AS build
WORKDIR /src
COPY go.mod go.sum ./
RUN go mod download
COPY . .
ARG TARGETOS
ARG TARGETARCH
ARG VERSION
RUN CGO_ENABLED=0 GOOS=$TARGETOS GOARCH=$TARGETARCH \
    go build -trimpath -ldflags "-s -w -X main.release=$VERSION" -o /out/terrace ./cmd/terrace \
 && mkdir -p /out/data /out/root/tmp && chmod 1777 /out/root/tmp

FROM scratch
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/
COPY --from=build /out/root/ /
COPY --from=build --chown=65532:65532 /out/data /var/lib/terrace
COPY --from=build /out/terrace /usr/local/bin/terrace
ENV PATH=/usr/local/bin TERRACE_DATA_DIR=/var/lib/terrace
USER 65532:65532
VOLUME /var/lib/terrace
EXPOSE 8080
HEALTHCHECK --interval=10s --timeout=5s --start-period=30s CMD ["terrace", "health", "--timeout", "4s"]
ENTRYPOINT ["terrace"]
CMD ["serve"]
