//! Argon2 on one thread, so that its memory and CPU are bounded, with a throttle on guessing.

use std::sync::Arc;
use std::time::Duration;

use argon2::password_hash::SaltString;
use argon2::{Argon2, Params, PasswordHash, PasswordHasher, PasswordVerifier};
use chunkvault_storage::GroupCommit;
use md5::{Digest, Md5};
use tokio::sync::{Semaphore, oneshot};
use tokio::time::Instant;

use super::accounts::login_key;
use crate::environment::Environment;
use crate::expiring::Expiring;
use crate::items::error::{ItemError, Result, bad_request};
use crate::upstream::credentials::{Fingerprint, sha256};

/// Trades memory for passes, so that a sign-in fits the server's small footprint.
const MEMORY_KIB: u32 = 7168;
const PASSES: u32 = 5;
const FREE_GUESSES: u32 = 5;
const MAX_WAIT_SECONDS: u64 = 60;
const GUESSES_REMEMBERED_FOR: Duration = Duration::from_secs(900);
const MAX_WAITING: usize = 256;

pub fn md5_hex(password: &str) -> String {
    format!("{:x}", Md5::digest(password))
}

fn is_md5(password: &str) -> bool {
    password.len() == 32 && password.bytes().all(|byte| byte.is_ascii_hexdigit())
}

/// Clients send either the password or its MD5, so the MD5 is what gets hashed.
pub fn canonical(password: &str) -> String {
    if is_md5(password) { password.to_ascii_lowercase() } else { md5_hex(password) }
}

/// For a new password. An MD5 does not tell how long its password is, and passes.
pub fn check_length(password: &str, min_characters: usize) -> Result<()> {
    match password.chars().count() {
        0 => bad_request("the password is empty"),
        count if count < min_characters && !is_md5(password) => {
            bad_request(format!("the password is shorter than --min-password-length ({min_characters} characters)"))
        }
        _ => Ok(()),
    }
}

struct Worker {
    environment: Environment,
    /// For each login: its failures in a row, and when it may be tried again.
    guesses: Expiring<Fingerprint, (u32, Instant)>,
}

impl Worker {
    fn hash(&self, password: &str) -> Result<String> {
        let hashed = || {
            let salt = SaltString::encode_b64(&self.environment.random().to_le_bytes())?;
            Ok(Argon2::from(Params::new(MEMORY_KIB, PASSES, 1, None)?)
                .hash_password(password.as_bytes(), &salt)?
                .to_string())
        };
        hashed().map_err(|error: argon2::password_hash::Error| {
            ItemError::Database(format!("cannot hash a password: {error}"))
        })
    }

    /// The throttle is checked here, in turn, so that parallel guesses cannot slip past it.
    fn verify(&self, login: &str, password: &str, hash: Option<&str>) -> Result<bool> {
        let (login, now) = (sha256(login_key(login).as_bytes()), Instant::now());
        let (failures, not_before) = self.guesses.get(&login).unwrap_or((0, now));
        if now < not_before {
            return Err(ItemError::Throttled((not_before - now).as_secs() + 1));
        }
        let hash = hash.and_then(|hash| PasswordHash::new(hash).ok());
        let matches = |candidate: &String| match &hash {
            Some(hash) => Argon2::default().verify_password(candidate.as_bytes(), hash).is_ok(),
            // An unknown user takes as long as a known one.
            None => self.hash(candidate).is_ok_and(|_| false),
        };
        // A password of 32 hex digits may be an MD5, or may be the plain text.
        let mut candidates = vec![canonical(password), md5_hex(password)];
        candidates.dedup();
        if candidates.iter().any(matches) {
            self.guesses.remove(&login);
            return Ok(true);
        }
        let wait = (failures + 1).checked_sub(FREE_GUESSES).map_or(0, |over| (1 << over.min(8)).min(MAX_WAIT_SECONDS));
        self.guesses.insert(login, (failures + 1, now + Duration::from_secs(wait)), GUESSES_REMEMBERED_FOR);
        Ok(false)
    }
}

pub struct Passwords {
    worker: Arc<Worker>,
    thread: GroupCommit<Box<dyn FnOnce() + Send>, ()>,
    waiting: Semaphore,
}

impl Passwords {
    pub fn start(environment: Environment) -> chunkvault_storage::Result<Self> {
        let run = |jobs: Vec<Box<dyn FnOnce() + Send>>| jobs.into_iter().map(|job| job()).collect();
        let worker = Arc::new(Worker { environment, guesses: Expiring::default() });
        Ok(Self { worker, thread: GroupCommit::spawn("passwords", run)?, waiting: Semaphore::new(MAX_WAITING) })
    }

    async fn run<T: Send + 'static>(&self, job: impl FnOnce(&Worker) -> Result<T> + Send + 'static) -> Result<T> {
        let _place = self.waiting.try_acquire().map_err(|_| ItemError::Throttled(1))?;
        let (worker, (sender, outcome)) = (self.worker.clone(), oneshot::channel());
        drop(self.thread.enqueue(Box::new(move || _ = sender.send(job(&worker)))).await?);
        outcome.await.map_err(|error| ItemError::Database(error.to_string()))?
    }

    /// `password` is in its [`canonical`] form.
    pub async fn hash(&self, password: String) -> Result<String> {
        self.run(move |worker| worker.hash(&password)).await
    }

    pub async fn verify(&self, login: &str, password: &str, hash: Option<String>) -> Result<bool> {
        let (login, password) = (login.to_string(), password.to_string());
        self.run(move |worker| worker.verify(&login, &password, hash.as_deref())).await
    }
}
