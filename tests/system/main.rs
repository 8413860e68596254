//! Tests of the real binary. They share one test binary, because linking is slow.
#![allow(clippy::expect_used, clippy::panic, clippy::unwrap_used)]

mod backup;
mod buckets;
mod check;
mod clock;
mod commands;
mod commit;
mod commit_log;
mod crashes;
mod deploy;
mod doctor;
mod doubts;
mod download;
mod existing_vault;
mod folders;
mod foreign;
mod formats;
mod guards;
mod harness;
mod items;
mod last_copy;
mod limits;
mod nodes;
mod operations;
mod proxies;
mod random_run;
mod real_disks;
mod regions;
mod remembered;
mod rules;
mod settings;
mod soap;
mod stores;
mod trash;
mod upload;
mod write_errors;
