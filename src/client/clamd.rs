//! Streams files to clamd, the ClamAV daemon.

use std::fmt::Display;
use std::path::PathBuf;
use std::time::Duration;

use chunkvault_storage::ByteStream;
use chunkvault_wire::clamd::{END_OF_REPLY, Finding, INSTREAM, piece_header, read_reply};
use futures_util::TryStreamExt;
use tokio::io::{AsyncBufReadExt, AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, BufReader};
use tokio::net::{TcpStream, UnixStream};

use crate::vault::{ScanFailure, Scanner};

const MAX_REPLY_BYTES: u64 = 4096;
const MAX_PIECE_BYTES: usize = 1 << 20;
const LAST_WORDS_PATIENCE: Duration = Duration::from_secs(1);

/// Where clamd listens.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum ClamdAddress {
    /// A host and a port. The name is resolved for each scan, since a container's address may change.
    Tcp(String),
    Socket(PathBuf),
}

/// The scanner that `--clamd` names. Each file gets a connection of its own.
pub struct Clamd {
    address: ClamdAddress,
    /// How long it may take over one piece, and over its verdict.
    timeout: Duration,
}

impl Clamd {
    pub fn new(address: ClamdAddress, timeout: Duration) -> Self {
        Self { address, timeout }
    }

    async fn scan_over(&self, mut stream: impl AsyncRead + AsyncWrite + Unpin, bytes: ByteStream) -> Outcome {
        let Err(failure) = self.send(&mut stream, bytes).await else { return self.receive(stream).await };
        // clamd hangs up on a file that is too large for it, and has then said so already.
        match tokio::time::timeout(LAST_WORDS_PATIENCE, self.receive(stream)).await {
            Ok(Ok(too_large @ Finding::TooLarge(_))) => Ok(too_large),
            _ => Err(failure),
        }
    }

    async fn send(&self, stream: &mut (impl AsyncWrite + Unpin), mut bytes: ByteStream) -> Result<(), ScanFailure> {
        self.in_time(stream.write_all(INSTREAM)).await?;
        while let Some(read) = bytes.try_next().await.map_err(ScanFailure::Unreadable)? {
            for piece in read.chunks(MAX_PIECE_BYTES) {
                self.in_time(stream.write_all(&piece_header(piece.len() as u32))).await?;
                self.in_time(stream.write_all(piece)).await?;
            }
        }
        self.in_time(stream.write_all(&piece_header(0))).await
    }

    async fn receive(&self, stream: impl AsyncRead + Unpin) -> Outcome {
        let mut reply = Vec::new();
        let mut reader = BufReader::new(stream.take(MAX_REPLY_BYTES));
        self.in_time(reader.read_until(END_OF_REPLY, &mut reply)).await?;
        read_reply(&reply).map_err(|error| self.failure(error))
    }

    async fn in_time<T>(&self, step: impl Future<Output = std::io::Result<T>>) -> Result<T, ScanFailure> {
        match tokio::time::timeout(self.timeout, step).await {
            Ok(outcome) => outcome.map_err(|error| self.failure(error)),
            Err(_) => Err(self.failure("it has been silent for --clamd-timeout")),
        }
    }

    fn failure(&self, cause: impl Display) -> ScanFailure {
        ScanFailure::Unavailable(match &self.address {
            ClamdAddress::Tcp(address) => format!("clamd at {address}: {cause}"),
            ClamdAddress::Socket(path) => format!("clamd at {}: {cause}", path.display()),
        })
    }
}

type Outcome = Result<Finding, ScanFailure>;

#[async_trait::async_trait]
impl Scanner for Clamd {
    async fn scan(&self, bytes: ByteStream) -> Outcome {
        match &self.address {
            ClamdAddress::Tcp(address) => {
                let stream = self.in_time(TcpStream::connect(address)).await?;
                // Without this, the four bytes that end a file would wait for an acknowledgement.
                _ = stream.set_nodelay(true);
                self.scan_over(stream, bytes).await
            }
            ClamdAddress::Socket(path) => self.scan_over(self.in_time(UnixStream::connect(path)).await?, bytes).await,
        }
    }
}
