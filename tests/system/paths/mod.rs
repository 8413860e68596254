//! Files and folders at paths: the calls, and the commands that make them.

mod access;
mod calls;
mod commands;
mod lists;
mod login;
mod sharing;
mod uploads;

use std::fs;
use std::path::PathBuf;

use crate::harness::*;

impl Api {
    pub fn folders(&self, call: &str, body: Value) -> Message {
        self.request("POST", &format!("/Server/Folders/{call}")).json_body(&body).send()
    }

    pub fn try_put(&self, path: &str, bytes: &[u8]) -> Message {
        let (transaction, id) = self.stage(bytes);
        let reply =
            self.commit_json(&transaction, "File", &json!({ "id": id, "filename": "f", "@chunkvault.path": path }));
        reply.send()
    }

    /// Uploads bytes to a path, and returns the File's id.
    #[track_caller]
    pub fn put(&self, path: &str, bytes: &[u8]) -> String {
        self.try_put(path, bytes).succeeds();
        self.entry(path)["content"]["file"].as_str().unwrap().into()
    }

    #[track_caller]
    pub fn entry(&self, path: &str) -> Value {
        self.folders("list", json!({ "path": path, "limit": 0 })).is(200).json()["entry"].take()
    }

    /// The paths that a listing has, over all of its pages.
    #[track_caller]
    pub fn listed(&self, mut request: Value) -> Vec<String> {
        let mut paths = Vec::new();
        loop {
            let page = self.folders("list", request.clone()).is(200).json();
            paths.extend(paths_in(&page));
            if page["next"].is_null() {
                return paths;
            }
            request["after"] = page["next"].clone();
        }
    }

    #[track_caller]
    pub fn tree(&self) -> Vec<String> {
        self.listed(json!({ "path": "/", "deep": true }))
    }

    #[track_caller]
    pub fn grant(&self, path: &str, grants: &[(&str, &str)]) {
        let grants: Vec<_> = grants.iter().map(|(name, level)| json!({ "name": name, "level": level })).collect();
        self.folders("set-access", json!({ "path": path, "grants": grants })).is(200);
    }

    /// Returns the id by which it can be restored.
    #[track_caller]
    pub fn delete_path(&self, path: &str) -> Value {
        self.folders("delete", json!({ "path": path })).is(200).json()["id"].take()
    }

    pub fn move_path(&self, path: &str, to: &str) -> Message {
        self.folders("move", json!({ "path": path, "to": to }))
    }
}

impl Server {
    /// Writes a file below the folder in which commands run, and returns its path.
    pub fn write(&self, path: &str, bytes: impl AsRef<[u8]>) -> PathBuf {
        let path = self.dir.path().join(path);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(&path, bytes).unwrap();
        path
    }

    #[track_caller]
    pub fn read(&self, path: &str) -> String {
        fs::read_to_string(self.dir.path().join(path)).unwrap()
    }

    /// Runs a command line that has no quotes.
    pub fn line(&self, line: &str) -> Output {
        self.run(&line.split(' ').collect::<Vec<_>>())
    }

    /// Does the same with something on standard input.
    pub fn piped(&self, line: &str, input: &str) -> Output {
        let input = fs::File::open(self.write("input", input)).unwrap();
        Output::of(self.command(&line.split(' ').collect::<Vec<_>>()).stdin(input))
    }
}

pub fn paths_in(page: &Value) -> Vec<String> {
    page["entries"].as_array().unwrap().iter().map(|entry| entry["path"].as_str().unwrap().into()).collect()
}
