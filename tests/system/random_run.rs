//! Concurrent uploads, retries, rollbacks and `kill -9`, against a store and an item server that fail,
//! stall, or succeed and report failure. `SEED` fixes the choices, and `KILLS` the length.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};

use rand::rngs::StdRng;
use rand::seq::{IndexedRandom, SliceRandom};
use rand::{Rng, SeedableRng};

use crate::harness::*;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Fate {
    Committed,
    NeverCommitted,
    /// The client walked away from a commit that had no answer.
    Unknown,
}

/// What the client knows of one transaction.
pub struct Model {
    pub files: Vec<(String, usize)>,
    pub fate: Fate,
}

impl Model {
    pub fn hold_against(&self, api: &Api) {
        let present: Vec<_> = self.files.iter().map(|(id, _)| api.has_file(id)).collect();
        assert!(present.iter().all(|each| *each == present[0]), "a commit landed in part: {:?}", self.files);
        assert!(
            self.fate == Fate::Unknown || present[0] == (self.fate == Fate::Committed),
            "a {:?} file is wrong: {:?}",
            self.fate,
            self.files
        );
        for (id, size) in &self.files {
            match present[0] {
                true => api.reads(id, &content(id, *size)),
                false => drop(api.download(id).send().is(404)),
            }
        }
    }
}

/// Repeats the request until the vault gives an answer that is not "try again".
fn persist(request: &Message) -> Message {
    let mut answer = None;
    eventually("the vault answers", || {
        answer = request.try_send().ok().filter(|reply| !(502..=504).contains(&reply.status()));
        answer.is_some()
    });
    answer.unwrap()
}

/// Uploads one file through tus, and now and then walks away from its last request.
fn transact_by_tus(api: &Api, random: &mut StdRng) -> Model {
    let size = *[1, 5000, 300_000, 2 * MIB].choose(random).unwrap();
    let creation = if random.random() { api.creation(size) } else { api.deferred_creation() };
    let upload = persist(&creation).created();
    let (bytes, step) = (content(&upload.file, size), size / random.random_range(1..4) + 1);
    let files = vec![(upload.file.clone(), size)];
    let mut acknowledged = 0;
    loop {
        let offset = persist(&api.tus("HEAD", &upload.path)).offset();
        assert!(offset >= acknowledged, "an acknowledged byte is lost");
        if offset == size {
            return Model { files, fate: Fate::Committed };
        }
        let end = size.min(offset + step);
        let mut patch = api.patch(&upload, offset, &bytes[offset..end]);
        if end == size {
            patch = patch.header("Upload-Length", size.to_string());
        }
        match random.random_range(0..12) {
            0 if persist(&api.tus("DELETE", &upload.path)).status() != 409 => {
                return Model { files, fate: Fate::NeverCommitted };
            }
            1 => drop(patch.start((end - offset) / 2)),
            2 if end == size => {
                _ = patch.try_send();
                return Model { files, fate: Fate::Unknown };
            }
            _ => {
                acknowledged =
                    patch.try_send().ok().filter(Message::is_success).map_or(acknowledged, |reply| reply.offset())
            }
        }
    }
}

pub fn transact(api: &Api, random: &mut StdRng) -> Model {
    if random.random_ratio(1, 3) {
        return transact_by_tus(api, random);
    }
    let api = api.on(*ROUTES.choose(random).unwrap());
    let transaction = api.transaction_in(&persist(&api.call("BeginTransaction", "")).is(200));
    let size = |random: &mut StdRng| {
        if random.random_ratio(1, 60) { 9 * MIB } else { *[0, 1, 5000, 70_000, 300_000].choose(random).unwrap() }
    };
    let files: Vec<_> =
        (0..random.random_range(1..4)).map(|_| (format!("{:032X}", random.random::<u128>()), size(random))).collect();
    let mut chunks = Vec::new();
    for (id, size) in &files {
        let (bytes, step) = (content(id, *size), size / random.random_range(1..4) + 1);
        for start in (0..*size.max(&1)).step_by(step) {
            let overlap = random.random_range(0..100);
            let chunk = api
                .chunk(&transaction, id, start, &bytes[start..*size.min(&(start + step + overlap))], *size)
                .checksummed();
            chunks.extend(vec![chunk; random.random_range(1..3)]);
        }
    }
    chunks.shuffle(random);
    chunks.iter().for_each(|chunk| drop(persist(chunk).is(200)));
    let commit = api.commit(&transaction, &files.iter().map(|(id, _)| id.as_str()).collect::<Vec<_>>());
    let fate = match random.random_range(0..10) {
        0 => Some(persist(&api.rollback(&transaction)).is(200)).map(|_| Fate::NeverCommitted),
        1 => {
            Some(if commit.try_send().is_ok_and(|reply| reply.is_success()) { Fate::Committed } else { Fate::Unknown })
        }
        2 => {
            _ = commit.try_send();
            Some(if persist(&api.rollback(&transaction)).status() == 200 {
                Fate::NeverCommitted
            } else {
                Fate::Unknown
            })
        }
        _ => {
            // An acknowledged chunk survives a kill, so no commit may find one missing.
            persist(&commit).succeeds();
            persist(&commit).succeeds();
            Some(Fate::Committed)
        }
    };
    Model { files, fate: fate.unwrap() }
}

fn misbehave(proxy: &Proxy, seed: u64) {
    let mut random = StdRng::seed_from_u64(seed);
    let faults = [
        Fault::LoseRequest,
        Fault::LoseReply,
        Fault::Misreport(504),
        Fault::Refuse(503),
        Fault::Stall(200),
        Fault::CutReply,
    ];
    proxy.script(move |request| {
        random.random_ratio(1, if is_commit(request) { 4 } else { 25 }).then(|| *faults.choose(&mut random).unwrap())
    });
}

fn run(seed: u64, on_s3: bool) {
    let (items, s3) = (Server::items_only(), S3::start());
    let (item_proxy, store_proxy) = (Proxy::to(&items.url), Proxy::to(&s3.url));
    let vault = Server::behind(&item_proxy.url, &["--max-open-transactions", "100000", "--protocols", "tus"]);
    let mut vault = if on_s3 { vault.on_s3(&store_proxy.url) } else { vault }.started();
    let (api, is_over, kills) = (items.admin().at(&vault.url), AtomicBool::new(false), knob("KILLS", 8));
    let done = [(); 4].map(|()| AtomicUsize::new(0));
    misbehave(&item_proxy, seed);
    misbehave(&store_proxy, seed + 1);
    let models: Vec<_> = std::thread::scope(|scope| {
        let work = |worker: u64| {
            let mut random = StdRng::seed_from_u64(seed * 1000 + worker);
            std::iter::from_fn(|| (!is_over.load(Ordering::SeqCst)).then(|| transact(&api, &mut random)))
                .inspect(|_| _ = done[worker as usize].fetch_add(1, Ordering::SeqCst))
                .collect::<Vec<_>>()
        };
        let workers: Vec<_> = (0..4).map(|worker| scope.spawn(move || work(worker))).collect();
        let mut random = StdRng::seed_from_u64(seed);
        let mut seen = [0; 4];
        for kill in 1..=kills {
            // A large file may need longer than any pause between kills, so now and then each client gets to finish.
            if kill % 10 == 0 {
                let counts = || done.each_ref().map(|count| count.load(Ordering::SeqCst));
                while counts()
                    .iter()
                    .zip(seen)
                    .zip(&workers)
                    .any(|((now, before), worker)| *now == before && !worker.is_finished())
                {
                    pause(20);
                }
                seen = counts();
            }
            pause(random.random_range(20..600));
            // A store that misbehaves may fail the start, too.
            eventually("the vault starts", || vault.try_start("").is_ok());
        }
        is_over.store(true, Ordering::SeqCst);
        workers.into_iter().flat_map(|worker| worker.join().unwrap()).collect()
    });
    item_proxy.behave();
    store_proxy.behave();
    // Requests that a proxy has stalled land now.
    pause(500);
    vault.restart();
    models.iter().for_each(|model| model.hold_against(&api));
    let count = |fate| models.iter().filter(|model| model.fate == fate).count();
    let (committed, rolled_back, unknown) = (count(Fate::Committed), count(Fate::NeverCommitted), count(Fate::Unknown));
    println!(
        "seed {seed}, {kills} kills: {committed} committed, {rolled_back} rolled back, {unknown} left unanswered; {}",
        vault.findings()
    );
    assert!(committed > 0);
}

#[test]
fn on_a_local_store_the_vault_agrees_with_the_model() {
    run(knob("SEED", 1), false);
}

#[test]
fn on_a_faulty_bucket_the_vault_agrees_with_the_model() {
    run(knob("SEED", 1) + 100, true);
}
