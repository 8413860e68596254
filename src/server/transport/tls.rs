//! Sets up TLS, with a certificate that is read again when its files change, so that a renewal needs no restart.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use chunkvault_base::cpu;
use parking_lot::RwLock;
use rustls::ServerConfig;
use rustls::crypto::aws_lc_rs::default_provider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::{ClientHello, ResolvesServerCert};
use rustls::sign::CertifiedKey;
use tokio_rustls::TlsAcceptor;
use tokio_util::sync::CancellationToken;

use crate::settings::read_text;

const RELOAD_INTERVAL: Duration = Duration::from_secs(2);

/// The files that `--tls-cert` and `--tls-key` name.
#[derive(Clone)]
struct PemFiles {
    cert: PathBuf,
    key: PathBuf,
}

impl PemFiles {
    async fn load(&self) -> Result<CertifiedKey> {
        let files = self.clone();
        cpu::off_thread(move || files.read()).await?
    }

    /// Reads both files, and checks that they belong together. This blocks.
    fn read(&self) -> Result<CertifiedKey> {
        let cert_pem = read_text(&self.cert)?;
        let chain: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(cert_pem.as_bytes()).collect();
        let chain = chain.unwrap_or_default();
        ensure!(!chain.is_empty(), "{} holds no PEM certificate", self.cert.display());

        let key_pem = read_text(&self.key)?;
        let Ok(private_key) = PrivateKeyDer::from_pem_slice(key_pem.as_bytes()) else {
            bail!("{} holds no unencrypted PEM private key", self.key.display());
        };

        CertifiedKey::from_der(chain, private_key, &default_provider())
            .with_context(|| format!("{} is not the key of {}", self.key.display(), self.cert.display()))
    }
}

/// The certificate that new connections are shown.
#[derive(Debug)]
struct CurrentCertificate(RwLock<Arc<CertifiedKey>>);

impl CurrentCertificate {
    fn replace_if_changed(&self, loaded: CertifiedKey) {
        if loaded.cert == self.0.read().cert {
            return;
        }
        *self.0.write() = Arc::new(loaded);
        tracing::info!("a new TLS certificate is in use");
    }
}

impl ResolvesServerCert for CurrentCertificate {
    fn resolve(&self, _: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        Some(self.0.read().clone())
    }
}

/// Makes the acceptor for a certificate and its key, and keeps reloading them until `stopping` is cancelled.
pub async fn acceptor(cert: &Path, key: &Path, stopping: CancellationToken) -> Result<TlsAcceptor> {
    let files = PemFiles { cert: cert.to_path_buf(), key: key.to_path_buf() };
    let first = Arc::new(files.load().await?);
    let current = Arc::new(CurrentCertificate(RwLock::new(first)));

    let mut config = ServerConfig::builder_with_provider(Arc::new(default_provider()))
        .with_safe_default_protocol_versions()?
        .with_no_client_auth()
        .with_cert_resolver(current.clone());
    config.alpn_protocols = vec![b"h2".into(), b"http/1.1".into()];

    tokio::spawn(stopping.run_until_cancelled_owned(keep_reloading(files, current)));
    Ok(TlsAcceptor::from(Arc::new(config)))
}

/// Follows the files for ever. While they are unusable the old certificate stays, and that is logged only once.
async fn keep_reloading(files: PemFiles, current: Arc<CurrentCertificate>) {
    let mut was_failing = false;
    loop {
        tokio::time::sleep(RELOAD_INTERVAL).await;
        match files.load().await {
            Ok(loaded) => {
                current.replace_if_changed(loaded);
                was_failing = false;
            }
            Err(error) => {
                if !was_failing {
                    tracing::warn!(error = format!("{error:#}"), "the old TLS certificate stays in use");
                }
                was_failing = true;
            }
        }
    }
}
