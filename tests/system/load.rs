//! `chunkvault bench` as a load test: reads, the SOAP route and the report.

use crate::harness::*;

fn bench(server: &Server, arguments: &str) -> Output {
    server.run(&Vec::from_iter(["bench", "--size", "3KiB"].into_iter().chain(arguments.split(' '))))
}

fn summary_of(server: &Server, arguments: &str) -> Value {
    serde_json::from_str(&bench(server, &format!("--json {arguments}")).ok()).unwrap()
}

#[test]
fn the_share_of_reads_is_kept_and_their_files_are_cleaned_up() {
    let server = Server::start(&[]);
    for (share, reads) in [("75%", 30), ("0.25", 10), ("0", 0), ("100%", 39)] {
        let summary = summary_of(&server, &format!("--reads {share} --transactions 40 --connections 1 --cleanup"));
        assert_eq!([&summary["reads"], &summary["transactions"]], [reads, 40 - reads], "{share}");
        assert_eq!(summary["read_bytes"], reads * 3072);
        assert_eq!(server.admin().get("File/$count"), 0);
    }
    // The reads wait for the first file.
    let summary = summary_of(&server, "--reads 90% --transactions 100 --connections 64");
    assert_eq!([&summary["reads"], &summary["transactions"]], [90, 10]);

    for share in ["80", "101%", "NaN", "half"] {
        bench(&server, &format!("--reads {share}")).fails(2, "from 0% to 100%");
    }
}

#[test]
fn a_read_of_wrong_bytes_is_an_error() {
    let server = Server::start(&[]);
    let authority = server.url.trim_start_matches("http://").to_string();
    let liar = Mock::start(move |request| {
        let reply = Message { authority: authority.clone(), ..request }.try_send().ok()?;
        Some(if reply.get("ETag").is_some() { reply.body([0; 3072]) } else { reply })
    });
    let arguments = format!("--url {} --reads 1 --transactions 2 --connections 1 --verify-every 0", liar.url);
    bench(&server, &arguments).fails(1, "other bytes");
}

#[test]
fn the_soap_route_makes_every_upload_call_by_soap() {
    let server = Server::start(&[]);
    let proxy = Proxy::to(&server.url);
    for files in [1, 3] {
        let arguments = format!("--url {} --route soap --files {files} --chunk-size 2KiB --transactions 2", proxy.url);
        let summary = summary_of(&server, &arguments);
        assert_eq!([&summary["transactions"], &summary["verified_files"]], [2, files]);
    }
    assert_eq!(proxy.count("/vault/odata"), 0);
    assert_eq!(server.admin().get("File/$count"), 8);
}

#[test]
fn a_soap_fault_is_an_error_under_any_status_and_stays_text_in_the_report() {
    let server = Server::start(&[]);
    for status in [200, 400] {
        let authority = server.url.trim_start_matches("http://").to_string();
        let refuser = Mock::start(move |request| {
            let is_commit = request.get("SOAPAction") == Some("CommitTransaction");
            let fault = chunkvault_wire::soap::fault("7", "<script>no</script>");
            if is_commit {
                return Some(response(status).body(fault));
            }
            Message { authority: authority.clone(), ..request }.try_send().ok()
        });
        let arguments = format!("--url {} --route soap --transactions 1 --report out.html", refuser.url);
        bench(&server, &arguments).fails(1, "<script>no</script>");
        let page = std::fs::read_to_string(server.dir.path().join("out.html")).unwrap();
        assert!(page.contains("&lt;script&gt;no") && !page.contains("<script"), "{page}");
    }
    assert_eq!(server.status()["open_transactions"], 0);
}

#[test]
fn the_report_charts_throughput_and_latency_over_time() {
    let server = Server::start(&[]);
    bench(&server, "--report missing/out.html").fails(1, "cannot write the report missing/out.html");
    assert_eq!(server.admin().get("File/$count"), 0);

    let printed = bench(&server, "--reads 50% --rate 40 --duration 1500ms --report out.html").ok();
    let page = std::fs::read_to_string(server.dir.path().join("out.html")).unwrap();
    assert!(printed.lines().take(3).all(|line| page.contains(line)), "{printed}");
    assert!(!page.contains("NaN") && !page.contains(">inf<"));
    let lines: Vec<_> = page.split("class=\"line\" d=\"").skip(1).map(|rest| rest.split('"').next().unwrap()).collect();
    // Three of counts, two of bytes, and four of latency.
    assert_eq!(lines.len(), 9);
    assert!(lines[..5].iter().all(|corners| corners.split_whitespace().count() >= 5), "{lines:?}");
}

#[test]
fn only_transactions_count_towards_verify_every() {
    let server = Server::start(&[]);
    let summary = summary_of(&server, "--reads 75% --verify-every 4 --transactions 80 --connections 1");
    assert_eq!([&summary["transactions"], &summary["verified_files"]], [20, 5]);
}

#[test]
fn an_interrupted_run_still_reports_and_cleans_up() {
    use rustix::process::{Pid, Signal, kill_process};

    let server = Server::start(&[]);
    let arguments = "bench --size 1 --reads 50% --rate 20 --duration 1h --cleanup --json --report";
    let admin = server.admin();
    for (signal, name) in [(Signal::INT, "interrupted.html"), (Signal::TERM, "terminated.html")] {
        let mut command = server.command(&Vec::from_iter(arguments.split(' ').chain([name])));
        let bench = command.stdout(std::process::Stdio::piped()).spawn().unwrap();
        eventually("it has stored a file", || admin.get("File/$count") != 0);
        let report = server.dir.path().join(name);
        assert!(!report.exists());
        kill_process(Pid::from_child(&bench), signal).unwrap();

        let summary: Value = serde_json::from_slice(&bench.wait_with_output().unwrap().stdout).unwrap();
        assert!(summary["not_started"].as_u64().unwrap() < 1000, "{summary}");
        assert!(std::fs::read_to_string(report).unwrap().contains("<svg"));
        assert_eq!(admin.get("File/$count"), 0);
    }
}

#[test]
fn a_clean_up_that_fails_says_how_many_files_are_left() {
    let server = Server::start(&[]);
    let authority = server.url.trim_start_matches("http://").to_string();
    let refuser = Mock::start(move |request| {
        if request.first_line.starts_with("DELETE") {
            return Some(response(403));
        }
        Message { authority: authority.clone(), ..request }.try_send().ok()
    });
    let arguments = format!("--url {} --reads 50% --transactions 6 --cleanup", refuser.url);
    bench(&server, &arguments).fails(1, "3 files named bench.bin were not cleaned up");
}
