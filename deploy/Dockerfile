# From the repository's root: docker build -f deploy/Dockerfile -t chunkvault .
FROM rust:1.95-bookworm AS build
WORKDIR /source
COPY . .
RUN cargo build --release --locked && mkdir /empty

FROM debian:bookworm-slim
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/
COPY --from=build /source/target/release/chunkvault /usr/local/bin/
COPY --from=build --chown=10001:10001 /empty /data
USER 10001:10001
ENV CHUNKVAULT_LISTEN=0.0.0.0:8080 CHUNKVAULT_DATA=/data
VOLUME /data
EXPOSE 8080
ENTRYPOINT ["chunkvault"]
CMD ["serve"]
