//! Argon2 on one thread, so that its memory and CPU are bounded.

use std::sync::{Arc, Once};
use std::time::Duration;

use argon2::password_hash::SaltString;
use argon2::{Argon2, Params, PasswordHash, PasswordHasher, PasswordVerifier};
use chunkvault_base::cpu;
use chunkvault_base::credentials::{Fingerprint, md5_hex, sha256};
use chunkvault_base::environment::Environment;
use chunkvault_base::expiring::Expiring;
use chunkvault_storage::GroupCommit;
use tokio::sync::oneshot;

use super::{canonical, login_key};
use crate::error::{ItemError, Result};
use crate::turns::Turns;

/// Argon2's cost. It trades memory for passes, so that a sign-in fits the server's small footprint.
const MEMORY_KIB: u32 = 7168;
const PASSES: u32 = 5;
const LANES: u32 = 1;

const THREAD_NAME: &str = "passwords";

/// A password that was right is taken again for this long without Argon2, while its hash stays the same.
const PROOF_STANDS_FOR: Duration = Duration::from_secs(600);

type Job = Box<dyn FnOnce() + Send>;

/// Hashes new passwords, and checks those of sign-ins.
pub struct Hasher {
    environment: Environment,
    /// How long a request waits for a turn.
    pub patience: Duration,
    /// One Argon2 run at a time.
    runs: Turns<Fingerprint>,
    thread: GroupCommit<Job, ()>,
    /// Digests of a stored hash together with a password that fits it.
    proofs: Arc<Expiring<Fingerprint, ()>>,
}

impl Hasher {
    /// Starts the thread.
    pub fn start(environment: Environment, patience: Duration) -> chunkvault_storage::Result<Self> {
        let priority = Once::new();
        let run_all = move |jobs: Vec<Job>| {
            // A simulation runs this on its own thread, which keeps its priority.
            if std::thread::current().name() == Some(THREAD_NAME) {
                priority.call_once(cpu::lower_priority);
            }
            jobs.into_iter().map(|job| job()).collect()
        };
        Ok(Self {
            environment,
            patience,
            runs: Turns::new(1, 1),
            thread: GroupCommit::spawn(THREAD_NAME, run_all)?,
            proofs: Arc::default(),
        })
    }

    /// Returns the hash to store for a password in its [`canonical`] form.
    /// `login` is who sets it, and waits their turn.
    pub async fn hash(&self, login: &str, password: String) -> Result<String> {
        let salt = self.environment.random();
        let hashed = self.run(fingerprint_of(login), move || hash_with_salt(&password, salt)).await?;
        hashed.map_err(|error| ItemError::Database(format!("cannot hash a password: {error}")))
    }

    /// Whether the password has lately been found to fit this stored hash.
    pub fn is_proved(&self, password: &str, stored: Option<&str>) -> bool {
        self.proofs.get(&proof_of(password, stored)).is_some()
    }

    /// Whether the password fits the login's stored hash.
    pub async fn verify(&self, login: Fingerprint, password: &str, stored: Option<String>) -> Result<bool> {
        let proofs = self.proofs.clone();
        let password = password.to_string();
        let check = move || {
            let is_right = fits(&password, stored.as_deref());
            if is_right {
                proofs.insert(proof_of(&password, stored.as_deref()), (), PROOF_STANDS_FOR);
            }
            is_right
        };
        self.run(login, check).await
    }

    /// Runs a job on the thread, once it is this login's turn.
    async fn run<T: Send + 'static>(&self, login: Fingerprint, job: impl FnOnce() -> T + Send + 'static) -> Result<T> {
        let turn = self.runs.take(login, self.patience).await.ok_or_else(busy)?;
        let (sender, outcome) = oneshot::channel();
        let job = move || {
            let _turn = turn;
            _ = sender.send(job());
        };
        drop(self.thread.enqueue(Box::new(job)).await?);
        outcome.await.map_err(|error| ItemError::Database(error.to_string()))
    }
}

fn proof_of(password: &str, stored: Option<&str>) -> Fingerprint {
    sha256(format!("{stored:?} {password}").as_bytes())
}

/// Returns what stands for a login in queues and counts.
pub fn fingerprint_of(login: &str) -> Fingerprint {
    sha256(login_key(login).as_bytes())
}

fn hash_with_salt(password: &str, salt: u128) -> argon2::password_hash::Result<String> {
    let salt = SaltString::encode_b64(&salt.to_le_bytes())?;
    let argon2 = Argon2::from(Params::new(MEMORY_KIB, PASSES, LANES, None)?);
    let hash = argon2.hash_password(password.as_bytes(), &salt)?;
    Ok(hash.to_string())
}

/// Whether a password, as a client has sent it, fits a stored hash.
fn fits(password: &str, stored: Option<&str>) -> bool {
    // A password of 32 hex digits may be an MD5, or may be the plain text.
    let mut candidates = vec![canonical(password), md5_hex(password)];
    candidates.dedup();

    let Some(stored) = stored.and_then(|stored| PasswordHash::new(stored).ok()) else {
        // An unknown user takes as long as a known one.
        for candidate in &candidates {
            _ = hash_with_salt(candidate, 0);
        }
        return false;
    };
    candidates.iter().any(|candidate| Argon2::default().verify_password(candidate.as_bytes(), &stored).is_ok())
}

/// Returns the error for a sign-in that has waited too long.
pub fn busy() -> ItemError {
    ItemError::Busy("the sign-in waited behind others until --max-request-time was up; try again".into())
}
