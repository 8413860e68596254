//! Caps the memory of a server with a control group.

use std::fs;
use std::path::{Path, PathBuf};

/// A control group that kills what runs in it once that needs more than a given memory. Dropping it removes the group.
pub struct MemoryCap {
    folder: PathBuf,
}

impl MemoryCap {
    /// Makes the group. This needs root, and a machine without swap.
    pub fn new(bytes: usize) -> Self {
        let own_groups = fs::read_to_string("/proc/self/cgroup").unwrap();
        let (parent, limit_file) = match own_groups.lines().find_map(|line| line.split_once(":memory:")) {
            // Version 1 has a tree for each controller.
            Some((_, own_group)) => (format!("/sys/fs/cgroup/memory{own_group}"), "memory.limit_in_bytes"),
            // In version 2, a group with processes can have no limited children, so this one goes at the top.
            None => ("/sys/fs/cgroup".into(), "memory.max"),
        };

        let folder = Path::new(&parent).join(format!("chunkvault-bench-{}", std::process::id()));
        fs::create_dir(&folder).expect("a memory cap needs root and a cgroup file system");
        let cap = Self { folder };
        fs::write(cap.folder.join(limit_file), bytes.to_string()).unwrap();

        assert!(!has_swap(), "swap would hide a breach of the cap");
        cap
    }

    /// Returns the start of a command line that runs the rest of that line in the group.
    pub fn wrapper(&self) -> Vec<&'static str> {
        let script = format!(r#"echo $$ > '{}/cgroup.procs' && exec "$@""#, self.folder.display());
        vec!["/bin/sh", "-c", script.leak(), "sh"]
    }
}

impl Drop for MemoryCap {
    fn drop(&mut self) {
        _ = fs::remove_dir(&self.folder);
    }
}

fn has_swap() -> bool {
    let table = fs::read_to_string("/proc/swaps").unwrap();
    // The first line is the heading.
    table.lines().count() > 1
}
