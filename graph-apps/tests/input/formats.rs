//! Each format, and the mistakes that it must catch.

use graph_apps::input::{Graph, Weights};

use crate::{describe, gzip, has_note, load_files, reads, refuses};

#[test]
fn edge_lists() {
    let snap = "# Directed graph\n# Nodes: 3 Edges: 2\n# FromNodeId\tToNodeId\n30\t7\n7\t900\n";
    let graph = reads("g.txt", snap, "30>7 7>900");
    assert_eq!(graph.edges(), [[1, 0], [0, 2]]);
    assert!(!has_note(&graph, "comment"));
    assert!(has_note(
        &reads("g", snap.replace("Edges: 2", "Edges: 5"), "30>7 7>900"),
        "5 edges"
    ));
    reads("g --undirected", "1 1\n1 2\n1 2\n", "1-1 1-2 1-2");
    reads("g", "  1   2\n2\t3 \n\n// c\n3 4 # last", "1>2 2>3 3>4");
    reads(
        "g",
        "1 2 .5 1700000000\n2 3 1e2 1700000001\n",
        "1>2:0.5 2>3:100",
    );
    reads("g", "a b {'weight': 4, 'c': 1}\nb c {}\n", "a>b:4 b>c:1");
    reads("g", "a -> b\nb -> c\n", "a>b b>c");
    reads(
        "g",
        "\"New York\" Boston 3\nBoston Salem 1\n",
        "New York>Boston:3 Boston>Salem:1",
    );
    reads("g", "# target source\n1 2\n", "2>1");
    reads("g", "# links from here to there\n1 2\n", "1>2");
}

#[test]
fn a_bad_line_has_its_number() {
    refuses("g", "# c\n1 2\n\n2 x\n3 4\n", Some(4), "--ids text");
    refuses("g", "1 x\n2 3\n3 4\n", Some(1), "\"x\"");
    refuses("g", "1 2\nfoo bar\n", Some(2), "\"foo\"");
    refuses("g", "1 2\r\n3\r\n", Some(2), "found 1");
    refuses("g", "1 2\r3,4\r5 6\r", Some(2), "found 1");
    refuses("g", "1 2\n3,4\n5,6\n", Some(1), "found 1");
    refuses("g", "1 2\n2 -3\n", Some(2), "\"-3\"");
    refuses("g", "1 2\n2 3.5\n", Some(2), "\"3.5\"");
    refuses("g", "1 18446744073709551616\n", Some(1), "whole number");
    refuses("g", "1 2 5\n2 3 5\n3 4", Some(3), "found 2");
    refuses("g", "1 2\n2 3 4 5\n3 1\n", Some(2), "--format adjacency");
    refuses("g --skip-lines 2", "x\ny\n1 2\n3\n", Some(4), "found 1");
}

#[test]
fn weights_are_checked_only_if_they_are_used() {
    for (weight, cause) in [
        ("-1", "negative"),
        ("NaN", "NaN"),
        ("inf", "infinite"),
        ("1e39", "limit"),
        ("n/a", "not a number"),
    ] {
        let text = format!("1 2 1\n2 3 {weight}\n");
        refuses("g", &text, Some(2), cause);
        let graph = load_files(&[("g", text.as_bytes())], "", Weights::Ignore).unwrap();
        assert_eq!(describe(&graph), "1>2 2>3");
    }
    reads("g", "1 2 -0.0\n", "1>2:0");
}

#[test]
fn ids_may_be_wide_sparse_or_padded() {
    let graph = reads(
        "g",
        "18446744073709551615 5\n5 4294967296\n",
        "18446744073709551615>5 5>4294967296",
    );
    assert_eq!(graph.edges(), [[2, 0], [0, 1]]);
    assert_eq!(reads("g", "4000000000 1\n", "4000000000>1").vertices(), 2);
    reads("g", "1.0 2.0\n2 +3\n", "1>2 2>3");
    reads("g", "1e+05 1.200000000000000000e+01\n", "100000>12");
    refuses("g", "1.23457E+18 1\n", Some(1), "whole number");
    refuses("g", "1.000 1\n", Some(1), "whole number");
    reads(
        "g",
        "10.0.0.1 192.168.100.200\n",
        "10.0.0.1>192.168.100.200",
    );
    reads("g", "02134 10001\n", "02134>10001");
    refuses("g", "007 1\n7 1\n", None, "--ids");
    reads("g --ids numbers", "007 1\n7 1\n", "7>1 7>1");
    assert_eq!(
        reads("g --ids text", "007 1\n7 1\n", "007>1 7>1").vertices(),
        3
    );
    refuses(
        "g",
        "1 2\n".repeat(2000) + "007 1\n1 2\n1 2\n1 2\n",
        Some(2001),
        "--ids",
    );
}

#[test]
fn a_source_is_found_by_its_name() {
    let missing = |graph: &Graph, name| graph.names().find(name).unwrap_err().to_string();
    let range = reads("g", "1 2\n2 3\n", "1>2 2>3");
    assert_eq!(range.names().find(" 3").unwrap(), 2);
    assert!(missing(&range, "0").contains("from 1 to 3"));
    assert!(missing(&range, "4294967297").contains("no vertex"));
    let sparse = reads("g", "10 30\n", "10>30");
    assert_eq!(sparse.names().find("30").unwrap(), 1);
    assert!(missing(&sparse, "20").contains("gaps"));
    let named = reads("g", "Ann Zoë\n", "Ann>Zoë");
    assert_eq!(named.names().find("Zoe\u{308}").unwrap(), 1);
    assert!(missing(&named, "ann").contains("did you mean \"Ann\""));
}

#[test]
fn konect() {
    assert_eq!(
        reads("out.g", "% sym unweighted\n% 1 5 5\n1 2\n", "1-2").vertices(),
        5
    );
    reads("out.g", "% asym posweighted\n1 2 3 999\n", "1>2:3");
    assert_eq!(
        reads(
            "out.g",
            "% bip unweighted\n% 2 2 3\n1 1\n2 1\n",
            "L1-R1 L2-R1"
        )
        .vertices(),
        5
    );
    refuses("out.g", "% asym unweighted\n0 1\n", Some(2), "1-based");
    refuses(
        "out.g",
        "% asym unweighted\n% 1 2 2\n1 3\n",
        Some(3),
        "beyond",
    );
    refuses(
        "out.g",
        "% asym unweighted\n% 1 99999999999 99999999999\n1 3\n",
        Some(2),
        "declared size",
    );
}

#[test]
fn a_vertex_file_adds_the_vertices_with_no_edge() {
    let load = |files: &[(&str, &[u8])]| load_files(files, "", Weights::Keep);
    let graph = load(&[("g.e", b"1 5 0.5\n"), ("g.v", b"1\n3\n5\n")]).unwrap();
    assert_eq!(
        (describe(&graph).as_str(), graph.vertices()),
        ("1>5:0.5", 3)
    );
    assert_eq!(
        load(&[("g.e.gz", &gzip("")), ("g.v.gz", &gzip("1\n2\n"))])
            .unwrap()
            .vertices(),
        2
    );
    let unlisted = load(&[("g.e", b"1 5\n"), ("g.v", b"1\n")]).unwrap();
    assert!(has_note(&unlisted, "there are 2") && graph.notes().is_empty());
    let error = load(&[("g.e", b"1 5\n"), ("g.v", b"1\nx\n")]).unwrap_err();
    assert!(error.to_string().contains("g.v: line 2"), "{error}");
    assert!(has_note(&reads("g.e", "1 5\n", "1>5"), ".v"));
}

#[test]
fn matrix_market() {
    let file =
        |kind: &str, body: &str| format!("%%MatrixMarket matrix coordinate {kind}\n% c\n{body}");
    assert_eq!(
        reads("g", file("real general", "4 4 1\n2 1 .5\n"), "2>1:0.5").vertices(),
        4
    );
    reads("g", file("Pattern Symmetric", "2 2 1\n\n2 1"), "2-1");
    assert_eq!(
        reads("g", file("pattern general", "3 3 0\n"), "").vertices(),
        3
    );
    for (body, line, cause) in [
        ("2 2 1\n0 1\n", Some(4), "1-based"),
        ("2 2 1\n1 3\n", Some(4), "beyond"),
        ("2 2 1\n1 2 3\n", Some(4), "found 3"),
        ("2 2 2\n1 2\n", None, "truncated"),
        ("2 2 1\n1 2\n2 1\n", None, "declares 1"),
        ("2 3 1\n1 2\n", Some(3), "square"),
        ("2 2\n1 2\n", Some(3), "size line"),
        ("0 0 0\n", Some(3), "empty"),
        ("", None, "size line"),
        ("99999999999 99999999999 1\n1 2\n", Some(3), "limit"),
        ("2 2 999999999999999999\n1 2\n", Some(3), "memory"),
        ("2 2 999999999999999999999999\n1 2\n", Some(3), "too large"),
    ] {
        refuses("g", file("pattern general", body), line, cause);
    }
    refuses(
        "g",
        file("complex general", "2 2 1\n1 2 3 4\n"),
        None,
        "complex",
    );
    refuses(
        "g",
        file("real skew-symmetric", "2 2 1\n2 1 3\n"),
        None,
        "negative",
    );
    refuses(
        "g",
        "%%MatrixMarket matrix array real general\n1 1\n1\n",
        None,
        "dense",
    );
    refuses(
        "g",
        format!("Title\n{}", file("real general", "2 2 1\n2 1 3\n")),
        Some(1),
        "size line",
    );
    refuses("g.mtx", "2 2 1\n1 2 1\n", Some(1), "--format edges");
}

#[test]
fn dimacs() {
    assert_eq!(
        reads(
            "g",
            "c \"odd\np sp 4 2\nc\na 1 2 7\na 2 3 0\n",
            "1>2:7 2>3:0"
        )
        .vertices(),
        4
    );
    reads("g.col", "p edge 3 2\ne 1 2\n", "1-2");
    reads("g", "p max 2 1\nn 1 s\nn 2 t\na 1 2 9\n", "1>2:9");
    reads("g.gr", "p tw 3 2\n1 2\n2 3\n", "1-2 2-3");
    refuses("g", "p sp 2 1\na 0 1 1\n", Some(2), "1-based");
    refuses("g", "p sp 2 2\na 1 2 1\n", None, "truncated");
    refuses(
        "g",
        "p sp 2 2\na 1 2 1\nx 1 2 1\n",
        Some(3),
        "starts with `a`",
    );
    refuses(
        "g",
        "p sp 9999999999999 1\na 1 2 1\n",
        Some(1),
        "declared size",
    );
    refuses("g.gr", "a 1 2 1\n", Some(1), "p sp");
    refuses("g", "a 1 2 1\n", Some(1), "DIMACS");
}

#[test]
fn adjacency() {
    let command = "g --format adjacency";
    for text in [
        "1 2 3\n4\n2 1",
        "1: 2 3\n4:\n2: 1\n",
        "1: 2, 3\n4:\n2: 1\n",
        "1,2,3\n4,,\n2,1,\n",
        "1\t2 3\n4\n2\t1\n",
    ] {
        assert_eq!(reads(command, text, "1>2 1>3 2>1").vertices(), 4);
    }
    reads(
        command,
        "New York\tBoston\tSalem\nSalem\n",
        "New York>Boston New York>Salem",
    );
    refuses(command, "1 2\n2 3 x\n3\n", Some(2), "\"x\"");
}

#[test]
fn what_is_not_a_graph_is_named() {
    refuses("g", "", None, "empty");
    refuses("g", " \n\n", None, "empty");
    refuses("g", "# nothing\n", None, "empty");
    refuses("g.csv", "source,target\n", None, "empty");
    refuses("g", "<?xml version=\"1.0\"?>\n", None, "XML");
    refuses("g", "{\"nodes\": []}\n", None, "JSON");
    refuses("g", "digraph {\na -> b\n}\n", None, "Graphviz");
    refuses("g", "*Vertices 2\n", None, "Pajek");
    refuses("g", "0 1 0\n1 0 1\n0 1 0\n", Some(1), "adjacency matrix");
    refuses("g.xlsx", b"PK\x03\x04rest", None, "workbook");
    refuses("g", [0; 100], None, "binary");
}

#[test]
fn a_library_user_s_edges_are_checked() {
    let pair = || Graph::from_edges(2, vec![[0, 1]]).unwrap();
    assert_eq!(
        describe(&pair().with_weights(vec![2.0]).unwrap().into_undirected()),
        "0-1:2"
    );
    assert!(Graph::from_edges(2, vec![[0, 2]]).is_err());
    assert!(Graph::from_edges(0, Vec::new()).is_err());
    for weights in [vec![], vec![-1.0], vec![f32::NAN]] {
        assert!(pair().with_weights(weights).is_err());
    }
}
