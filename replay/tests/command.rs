//! `bi-replay` on files that users might give it.

mod support;

use std::fmt::Write;
use std::fs;
use std::process::Command;

use serde_json::{Value, json};
use support::{model, replay, run};

fn replay_bytes(trace: &[u8], arguments: &[&str]) -> Result<Value, String> {
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, trace).unwrap();
    replay(file.path(), arguments)
}

/// A recording of `(kind, detail, node, length, address)`.
fn recording(records: &[(u8, u8, u16, u32, u64)]) -> Vec<u8> {
    let mut bytes = b"BITRACE\0".to_vec();
    let header = [1, records.len() as u64, 0, 0, 0, 0, 0];
    bytes.extend(header.iter().flat_map(|word| word.to_le_bytes()));
    for (kind, detail, node, length, address) in records {
        bytes.extend([*kind, *detail]);
        bytes.extend(node.to_le_bytes());
        bytes.extend(length.to_le_bytes());
        bytes.extend(address.to_le_bytes());
    }
    bytes
}

#[test]
fn text_reads_the_same_however_it_was_saved() {
    let plain = "0 W 64 1\n1 R 64 1\n";
    let utf16 = format!("\u{feff}{plain}");
    let utf16: Vec<u8> = utf16.encode_utf16().flat_map(u16::to_le_bytes).collect();
    for trace in [
        plain.as_bytes(),
        b"\xef\xbb\xbf# two nodes\r\n0\tw\t0x40 # a store\r\n\r\n 1  r  0X40",
        b"0 W 64\r1 R 64\r",
        &utf16,
    ] {
        let json = replay_bytes(trace, &[]).unwrap();
        let directory = model(&json, "directory-mesi");
        let figures = ["messages", "bytes", "misses"].map(|name| directory[name].as_u64());
        assert_eq!(figures, [6, 3 * 8 + 3 * 68, 2].map(Some));
        assert_eq!(json["figures"], "modelled");
    }
}

#[test]
fn a_bad_line_is_refused_with_its_number() {
    let good = "0 R 0x1234 8\r\n".repeat(10_000);
    for (line, cause) in [
        ("0 X 0", "R or W"),
        ("0 R", "expected NODE"),
        ("0 R 0 8 9", "expected NODE"),
        ("-1 R 0", "the node"),
        ("4096 R 0", "the node"),
        ("0 R 7ffe", "after 0x"),
        ("0 R 0x10000000000000000", "64 bits"),
        ("0 R 0 0", "the bytes"),
        ("0 R 0 99999999999", "the bytes"),
        ("0 R 0xffffffffffffffff 2", "address space"),
        (&"0".repeat(100_000), "bytes or more"),
    ] {
        let error = replay_bytes(format!("{good}{line}").as_bytes(), &[]).unwrap_err();
        assert!(error.contains("line 10001"), "{error}");
        assert!(error.contains(cause), "{error}");
    }
    assert!(replay_bytes(b"", &[]).unwrap_err().contains("no access"));
}

#[test]
fn a_damaged_recording_is_refused() {
    let (join, unfilled, read) = ((7, 0, 0, 0, 0), (0, 0, 0, 0, 9), (1, 0, 0, 8, 64));
    let whole = recording(&[join, unfilled, read]);
    assert_eq!(replay_bytes(&whole, &[]).unwrap()["accesses"], 1);
    let changed = |at: usize, byte: u8| [&whole[..at], &[byte], &whole[at + 1..]].concat();
    for (trace, cause) in [
        (whole[..whole.len() - 1].to_vec(), "ends at record 3 of 3"),
        (whole[..20].to_vec(), "header"),
        (changed(8, 2), "format 2"),
        (changed(24, 28), "stopped early: No space"),
        (changed(80, 99), "record 2: its kind"),
        (recording(&[join, (1, 3, 0, 8, 0)]), "origin"),
        (recording(&[join, (1, 0, 0, 0, 0)]), "range"),
        (recording(&[read, join]), "before the first node"),
        (
            recording(&[join, (1, 0, 0, 2 << 20, 0)]),
            "record 2: 2097152",
        ),
        (recording(&[join, (8, 0, 0, 1 << 30, 0), read]), "polls"),
    ] {
        let error = replay_bytes(&trace, &[]).unwrap_err();
        assert!(error.contains(cause), "{error}");
    }
}

#[test]
fn too_many_lines_are_refused() {
    let error = replay_bytes(b"0 R 0\n0 R 0 8388608", &["--line", "4"]).unwrap_err();
    assert!(
        error.contains("line 2") && error.contains("1048576"),
        "{error}"
    );
    let trace = b"0 R 0 128\n1 R 0 128";
    replay_bytes(trace, &["--max-copies", "4"]).unwrap();
    let error = replay_bytes(trace, &["--max-copies", "3"]).unwrap_err();
    assert!(error.contains("more than 3 ") && error.contains("--max-copies"));
}

#[test]
fn what_precedes_sharing_does_not_hide_false_sharing() {
    for (start, round, class) in [
        ("0 W 0 64\n", "0 W 0 8\n1 W 8 8\n", "falsely_shared"),
        (
            "2 W 0 64\n",
            "0 W 0 8\n1 W 8 8\n1 R 16 8\n",
            "falsely_shared",
        ),
        ("0 W 0 64\n", "0 W 0 8\n1 R 0 8\n", "written_shared"),
        // Handed over for good.
        ("0 W 0 8\n", "1 R 0 8\n1 W 8 8\n", "written_shared"),
        ("0 R 0 8\n", "1 W 0 8\n", "written_shared"),
        ("0 W 0 8\n", "1 W 8 8\n", "falsely_shared"),
        ("0 W 0 64\n", "1 R 0 8\n0 R 8 8\n", "read_shared"),
    ] {
        let json = replay_bytes((start.to_owned() + &round.repeat(5)).as_bytes(), &[]).unwrap();
        assert_eq!(json["sharing"][0][class], 1, "{start}{round}");
    }
}

#[test]
fn each_engine_polls_at_the_period_that_is_stated() {
    // A run of 10 ms. Node 0 polls one line each millisecond, and node 1 a hundred every 5.
    let polling = |passes: usize, arguments: &[&str]| {
        let joins = [(7, 0, 0, 0, 1_000_000), (7, 0, 1, 0, 5_000_000)];
        let others = [(8, 0, 1, 100, 0), (1, 0, 0, 640, 0)];
        let trace = recording(&[&joins[..], &vec![(8, 0, 0, 1, 0); passes], &others].concat());
        let json = replay_bytes(&trace, &[&["--pace", "1ms"], arguments].concat()).unwrap();
        let polling = &model(&json, "bounded-incoherence")["polling"];
        ["lines", "period_ns", "longest_period_ns", "extra_passes"].map(|it| polling[it].as_u64())
    };
    assert_eq!(polling(1, &[]), [210, 1_000_000, 5_000_000, 0].map(Some));
    assert_eq!(polling(30, &[]), [230, 1_000_000, 5_000_000, 20].map(Some));
    let given = [101, 10_000_000, 10_000_000, 0].map(Some);
    assert_eq!(polling(30, &["--period", "10ms"]), given);
}

#[test]
fn the_clock_runs_while_nodes_take_turns() {
    let trace = "0 R 0\n".repeat(1000) + &"1 W 0\n".repeat(1000);
    let json = replay_bytes(trace.as_bytes(), &["--pace", "10us"]).unwrap();
    // The reads take 10 ms, and the writes no less than half of that.
    assert_eq!(json["duration_ns"], 15_000_000);
    // In each of 150 periods, two nodes poll two lines. In 50 or 51, both sweep the one line.
    let whole = &json["advice"]["choices"][1];
    assert_eq!(whole["strategy"], "whole");
    assert!((700..=702).contains(&whole["flushes"].as_u64().unwrap()));

    let in_step = "0 R 0\n1 W 0\n2 R 0\n".repeat(1000);
    let json = replay_bytes(in_step.as_bytes(), &["--pace", "10us"]).unwrap();
    assert_eq!(json["duration_ns"], 10_000_000);
}

#[test]
fn the_json_needs_no_guessing() {
    let high = 0xffff_8000_0000_0040;
    let (write, read, log) = ((2, 0, 0, 8, high), (1, 0, 1, 8, high), (2, 2, 0, 128, 0));
    let adopted = (1, 0, 0, 8, 64);
    let trace = recording(&[(7, 0, 0, 0, 0), log, write, read, write, read, adopted]);
    let json = replay_bytes(&trace, &["--model", "directory-mesi"]).unwrap();
    assert_eq!(json["format"], 1);
    assert_eq!([&json["lines"], &json["runtime_lines"]], [2, 1]);
    assert_eq!(json["sharing"][0].get("name"), Some(&Value::Null));
    let worst = &json["sharing"][0]["worst"][0];
    assert_eq!(worst["address"], "0xffff800000000040");
    // Four fetches, against 2 + 4 + 4 + 4 + 2 messages.
    let messages =
        json!({"best_coherent": "directory-mesi", "ratio": 0.5, "winner": "bounded-incoherence"});
    assert_eq!(json["verdict"]["deliveries"], messages);

    let json = replay_bytes(b"0 R 0", &["--model", "msi"]).unwrap();
    let bytes = json!({"best_coherent": "msi", "ratio": null, "winner": "msi"});
    assert_eq!(json["verdict"]["delivered_bytes"], bytes);
}

#[test]
fn the_page_stands_alone_and_names_stay_text() {
    let folder = tempfile::tempdir().unwrap();
    let (trace, page) = (folder.path().join("<u>.bitrace"), folder.path().join("p"));
    let text = (5, 4, 0, u32::from_le_bytes(*b"<b>\x1b"), 0);
    let records = [(7, 0, 0, 0, 0), text, (6, 0, 0, 64, 0), (1, 0, 0, 8, 0)];
    fs::write(&trace, recording(&records)).unwrap();
    let shown = run(folder.path(), &["--report", page.to_str().unwrap()]).unwrap();
    assert!(shown.contains("<b>") && !shown.contains('\x1b'));
    let page = fs::read_to_string(page).unwrap();
    assert!(page.contains("&lt;b&gt;") && !page.contains("<b>") && !page.contains("<u>"));
    assert_eq!(page.matches("<svg").count(), 2);
    assert!(!page.contains("src=") && !page.contains("href="));

    let error = run(folder.path(), &["--json", trace.to_str().unwrap()]).unwrap_err();
    assert!(error.contains("it is the trace"), "{error}");
    fs::copy(&trace, folder.path().join("other.bitrace")).unwrap();
    assert!(run(folder.path(), &[]).unwrap_err().contains("2 pools"));
}

#[test]
fn impossible_caches_are_refused() {
    for arguments in [
        &["--cache", "0"][..],
        &["--cache", "100"],
        &["--cache", "4K", "--ways", "3"],
        &["--line", "48"],
        &["--period", "0ms"],
    ] {
        let error = replay_bytes(b"0 R 0", arguments).unwrap_err();
        assert!(error.contains(arguments[0]), "{error}");
    }
}

#[test]
fn misses_equal_cachegrinds() {
    let valgrind = |arguments: &[&str]| {
        let mut command = Command::new("valgrind");
        let output = command
            .env_clear()
            .args(arguments)
            .arg("/bin/true")
            .output();
        String::from_utf8(output.ok()?.stderr).ok()
    };
    let Some(lackey) = valgrind(&["--tool=lackey", "--trace-mem=yes"]) else {
        assert!(std::env::var_os("CI").is_none(), "valgrind is missing");
        return eprintln!("skipped: valgrind is missing");
    };
    let mut trace = String::new();
    for line in lackey.lines() {
        let action = match line.get(..2) {
            Some(" L") => 'R',
            Some(" S" | " M") => 'W',
            _ => continue,
        };
        writeln!(trace, "0 {action} 0x{}", line[3..].replace(',', " ")).unwrap();
    }
    let cachegrind = valgrind(&[
        "--tool=cachegrind",
        "--cache-sim=yes",
        "--cachegrind-out-file=/dev/null",
        "--D1=4096,2,64",
    ]);
    let cachegrind = cachegrind.unwrap().replace([',', ' '], "");
    let figure = |label: &str| {
        let after = cachegrind.split_once(label).unwrap().1;
        after.split_once('(').unwrap().0.parse::<u64>().unwrap()
    };
    let json = replay_bytes(trace.as_bytes(), &["--cache", "4K", "--ways", "2"]).unwrap();
    assert_eq!(json["accesses"], figure("Drefs:"));
    assert_eq!(model(&json, "mesi")["misses"], figure("D1misses:"));
    println!("{} misses in {}", figure("D1misses:"), figure("Drefs:"));
}
