//! TLS, with a certificate that is read again when its files change.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use parking_lot::RwLock;
use rustls::crypto::aws_lc_rs::default_provider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::{ClientHello, ResolvesServerCert};
use rustls::sign::CertifiedKey;
use tokio_rustls::TlsAcceptor;
use tokio_util::sync::CancellationToken;

use crate::settings::read_text;

const RELOAD_EVERY: Duration = Duration::from_secs(2);

#[derive(Debug)]
struct Current(RwLock<Arc<CertifiedKey>>);

impl ResolvesServerCert for Current {
    fn resolve(&self, _: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        Some(self.0.read().clone())
    }
}

async fn load([cert, key]: [PathBuf; 2]) -> Result<CertifiedKey> {
    let read = move || {
        let chain = CertificateDer::pem_slice_iter(read_text(&cert)?.as_bytes())
            .collect::<Result<Vec<_>, _>>()
            .unwrap_or_default();
        ensure!(!chain.is_empty(), "{} holds no PEM certificate", cert.display());
        let secret = PrivateKeyDer::from_pem_slice(read_text(&key)?.as_bytes()).ok();
        let secret = secret.with_context(|| format!("{} holds no unencrypted PEM private key", key.display()))?;
        CertifiedKey::from_der(chain, secret, &default_provider())
            .with_context(|| format!("{} is not the key of {}", key.display(), cert.display()))
    };
    tokio::task::spawn_blocking(read).await?
}

pub async fn acceptor(cert: &Path, key: &Path, stopping: CancellationToken) -> Result<TlsAcceptor> {
    let paths = [cert.to_path_buf(), key.to_path_buf()];
    let current = Arc::new(Current(RwLock::new(Arc::new(load(paths.clone()).await?))));
    let builder = rustls::ServerConfig::builder_with_provider(Arc::new(default_provider()))
        .with_safe_default_protocol_versions()?;
    let mut config = builder.with_no_client_auth().with_cert_resolver(current.clone());
    config.alpn_protocols = vec![b"h2".into(), b"http/1.1".into()];
    tokio::spawn(stopping.run_until_cancelled_owned(async move {
        let mut was_failing = false;
        loop {
            tokio::time::sleep(RELOAD_EVERY).await;
            let loaded = load(paths.clone()).await;
            match &loaded {
                Ok(new) if new.cert != current.0.read().cert => {
                    *current.0.write() = Arc::new(new.clone());
                    tracing::info!("a new TLS certificate is in use");
                }
                Err(error) if !was_failing => {
                    tracing::warn!(error = format!("{error:#}"), "the old TLS certificate stays in use")
                }
                _ => {}
            }
            was_failing = loaded.is_err();
        }
    }));
    Ok(TlsAcceptor::from(Arc::new(config)))
}
