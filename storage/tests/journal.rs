//! The journal against a map, through checkpoints, reopenings and torn logs.
#![allow(clippy::unwrap_used)]

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use chunkvault_storage::journal::{Batch, Journal, Survives};

fn logs(dir: &Path) -> Vec<PathBuf> {
    let entries = std::fs::read_dir(dir).unwrap().map(|entry| entry.unwrap().path());
    entries.filter(|path| path.file_stem().is_some_and(|stem| stem == "log")).collect()
}

#[tokio::test]
async fn reads_agree_with_a_map_through_checkpoints_and_restarts() {
    let (dir, mut model) = (tempfile::tempdir().unwrap(), BTreeMap::new());
    let mut journal = Journal::open(dir.path()).unwrap();
    let mut choices = (0u64..).map(|step| xxhash_rust::xxh3::xxh3_64(&step.to_le_bytes()));
    for round in 0..40 {
        let mut batch = Batch::default();
        for choice in choices.by_ref().take(1500) {
            let (key, value) =
                (format!("{}/{:04}", choice % 2, choice / 2 % 3000), format!("{round}\t\n{}", "x".repeat(300)));
            match choice >> 62 {
                0 => (_, batch) = (model.remove(&key), batch.delete(key)),
                _ => (batch, _) = (batch.put(key.clone(), &value), model.insert(key, value)),
            }
        }
        journal.write(batch, Survives::Kill).await.unwrap();
        if round % 13 == 12 {
            journal.delete_prefixes(vec!["0/".into(), "1/2".into()]).await.unwrap();
            model.retain(|key, _| !key.starts_with("0/") && !key.starts_with("1/2"));
        }
        if round % 9 == 8 {
            drop(journal);
            journal = Journal::open(dir.path()).unwrap();
        }
        assert!(
            journal.scan(String::new()).all::<String>().await.unwrap().into_iter().eq(model.clone()),
            "round {round}"
        );
        for key in ["0/0007", "1/2999"] {
            assert_eq!(journal.get::<String>(key.into()).await.unwrap().as_ref(), model.get(key));
        }
    }
    drop(journal);
    assert!(logs(dir.path()).len() == 1 && !dir.path().join("log.1").exists());
}

#[tokio::test]
async fn a_torn_batch_is_dropped_whole_and_nothing_behind_it_returns() {
    let dir = tempfile::tempdir().unwrap();
    let put = async |keys: &[&str]| {
        let batch = keys.iter().fold(Batch::default(), |batch, key| batch.put(key.to_string(), &1));
        Journal::open(dir.path()).unwrap().write(batch, Survives::PowerCut).await.unwrap();
        std::fs::metadata(&logs(dir.path())[0]).unwrap().len() as usize
    };
    let (_, torn_end, _) = (put(&["a"]).await, put(&["b", "c"]).await, put(&["d"]).await);
    let mut bytes = std::fs::read(&logs(dir.path())[0]).unwrap();
    bytes[torn_end - 2] = 0;
    std::fs::write(&logs(dir.path())[0], bytes).unwrap();
    put(&["e", "f"]).await;
    let records = Journal::open(dir.path()).unwrap().scan(String::new()).all::<u8>().await.unwrap();
    assert_eq!(records.into_iter().map(|(key, _)| key).collect::<Vec<_>>(), ["a", "e", "f"]);
}
