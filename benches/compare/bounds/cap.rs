//! A control group that kills what runs in it once that needs more than a given memory. Making one needs root.

use std::path::{Path, PathBuf};

pub struct MemoryCap(PathBuf);

impl MemoryCap {
    pub fn new(bytes: usize) -> Self {
        let groups = std::fs::read_to_string("/proc/self/cgroup").unwrap();
        // Version 1 has a tree for each controller. In version 2, a group with processes can have no limited children.
        let (parent, limit) = match groups.lines().find_map(|line| line.split_once(":memory:")) {
            Some((_, own)) => (format!("/sys/fs/cgroup/memory{own}"), "memory.limit_in_bytes"),
            None => ("/sys/fs/cgroup".into(), "memory.max"),
        };
        let folder = Path::new(&parent).join(format!("chunkvault-bench-{}", std::process::id()));
        std::fs::create_dir(&folder).expect("a memory cap needs root and a cgroup file system");
        let cap = Self(folder);
        std::fs::write(cap.0.join(limit), bytes.to_string()).unwrap();
        assert_eq!(
            std::fs::read_to_string("/proc/swaps").unwrap().lines().count(),
            1,
            "swap would hide a breach of the cap"
        );
        cap
    }

    /// A command that runs its arguments in the group.
    pub fn wrapper(&self) -> Vec<&'static str> {
        let script = format!(r#"echo $$ > '{}/cgroup.procs' && exec "$@""#, self.0.display());
        vec!["/bin/sh", "-c", script.leak(), "sh"]
    }
}

impl Drop for MemoryCap {
    fn drop(&mut self) {
        _ = std::fs::remove_dir(&self.0);
    }
}
