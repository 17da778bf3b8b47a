//! CSV and TSV as spreadsheets and people save them.

use crate::{has_note, reads, refuses};

#[test]
fn every_spelling_of_a_table_is_one_graph() {
    for template in [
        "A,B,0.5\nB,C,1200\n",
        "source,target,weight\nA,B,0.5\nB,C,1200\n",
        "Weight , TARGET,Source\n0.5, B, A\n1.2E+03, C, B\n",
        "\"from\",\"to\",\"cost (EUR)\"\n\"A\", \"B\" ,\"0.5\"\n\"B\",\"C\",\"1,200\"\n",
        "src;dst;distance_km\nA;B;0,5\nB;C;1.200\n",
        "A;B;0,5\nB;C;1\u{a0}200\n",
        "A B 0,5\nB C 1200\n",
        "A,B,\"0,5\"\nB,C,1200\n",
        "sep=|\nu|v|w\nA|B|0.5\nB|C|1200\n",
        "Source Node\tTarget Node\tEdge Weight\nA\tB\t0.5\nB\tC\t1200\n",
        "Routes, spring; draft\n\nsource,target,weight\nA,B,0.5\n\n,,\n   \nB,C,1200\n,,\n",
        "Routes,,\n,,\nA,B,0.5\nB,C,1200\n",
        "My routes\nsource target weight\nA B 0.5\nB C 1200\n",
        "# exported\n,source_id,target_id,weight,note,\n0,A,B,0.5,\"x,\n\"\"y\"\"\",\n1,B,C,1200,,\n",
        "#source,target,weight\nA,B,0.5\nB,C,1200\n",
        "id,person,friend,weight\n1,A,B,0.5\n2,B,C,1200\n",
        ",A,B,0.5,\n,B,C,1200,\n",
        "source,target,weight\nA,B,0.5\n\u{feff}source,target,weight\nB,C,1200\n\x1a",
    ] {
        for [a, b, c] in [["1", "2", "3"], ["ann", "bob", "zoë"]] {
            let cell = |word: &str| match word {
                "A" => a.to_owned(),
                "B" => b.to_owned(),
                "C" => c.to_owned(),
                other => other.to_owned(),
            };
            let pieces = template.split_inclusive(|letter: char| !letter.is_alphabetic());
            let text: String = pieces
                .map(|piece| {
                    piece.split_at(
                        piece
                            .trim_end_matches(|letter: char| !letter.is_alphabetic())
                            .len(),
                    )
                })
                .map(|(word, rest)| cell(word) + rest)
                .collect();
            for name in ["g.csv", "g"] {
                reads(name, &text, &format!("{a}>{b}:0.5 {b}>{c}:1200"));
            }
        }
    }
}

#[test]
fn a_header_is_told_from_vertices_with_such_names() {
    reads("g.csv", "node1,node2\nann,bob\n", "ann>bob");
    reads(
        "g.csv",
        "node1,node2\nnode2,node3\n",
        "node1>node2 node2>node3",
    );
    reads(
        "g.csv",
        "node1,node2,weight\nnode1,node2,3\n",
        "node1>node2:3",
    );
    reads("g.csv --header yes", "0,1\n0,1\n", "0>1");
    refuses("g", "a b\nb c\nc a\nfrom to\nd a\n", Some(4), "--header");
    reads("g.csv --header yes", "u,v\nu,v\n", "u>v");
    refuses("g.csv", "node1,node2\nnode3,node4\n", Some(1), "--header");
}

#[test]
fn names_keep_their_punctuation() {
    reads(
        "g.csv",
        "from,to\n\"Doe, J\",\"5\"\" nail\"\n=1+1,<b>\n",
        "Doe, J>5\" nail =1+1><b>",
    );
    reads(
        "g.tsv",
        "Doe, J\tNew York\nNew York\tRoe, K\n",
        "Doe, J>New York New York>Roe, K",
    );
    reads(
        "g.csv",
        "from,to\n\"two\r\nlines\",a\u{a0}b\n",
        "two lines>a b",
    );
    assert!(has_note(
        &reads("g", "Ann bob\nbob ann\n", "Ann>bob bob>ann"),
        "look alike"
    ));
    refuses(
        "g.csv",
        "from,to\na,\x1b[32mb\n",
        Some(2),
        "control character",
    );
}

#[test]
fn what_was_skipped_or_chosen_is_noted() {
    assert!(has_note(
        &reads("g", "who whom\nann bob\n", "who>whom ann>bob"),
        "--header yes"
    ));
    assert!(has_note(
        &reads("g", "Source,Target,Type\n1,2,Undirected\n", "1>2"),
        "--undirected"
    ));
    assert!(has_note(
        &reads("g", "My little graph\n1 2\n2 3\n", "1>2 2>3"),
        "title"
    ));
    assert!(has_note(
        &reads("g.csv", "left,right\n1,2\n", "1>2"),
        "\"left\" to \"right\""
    ));
    assert!(has_note(
        &reads("g.csv", "source,target,year\n1,2,1999\n", "1>2"),
        "weighs 1"
    ));
}

#[test]
fn the_flag_that_an_ambiguous_file_names_settles_it() {
    for (text, line, flag, value, expected) in [
        ("person,friend\nann,bob\n", 1, "--header", "yes", "ann>bob"),
        ("cy,di\nann,bob\n", 1, "--header", "no", "cy>di ann>bob"),
        (
            "source,sink\nsource,a\n",
            1,
            "--header",
            "no",
            "source>sink source>a",
        ),
        ("p,q,r\n1,2,3\n", 1, "--columns", "R,p,2", "3>1:2"),
        (
            "source,target,km\n1,2,3\n",
            1,
            "--columns",
            "source,target,km",
            "1>2:3",
        ),
        (
            "source,target,cost,length\n1,2,3,4\n",
            1,
            "--columns",
            "1,2,4",
            "1>2:4",
        ),
        ("from,to,source\n1,2,3\n", 1, "--columns", "from,to", "1>2"),
        (
            "ann,knows,bob\nbob,knows,cy\n",
            1,
            "--columns",
            "1,3",
            "ann>bob bob>cy",
        ),
        ("1,2,3,4,5\n", 1, "--columns", "4,5", "4>5"),
        ("1;2;1.234\n", 1, "--decimal", "comma", "1>2:1234"),
        ("1\t2\t1,234\n", 1, "--decimal", "comma", "1>2:1.234"),
        ("1\t2\t1,234\n", 1, "--decimal", "point", "1>2:1234"),
        ("a,b;c\nc;a,b\n", 1, "--separator", ";", "a,b>c c>a,b"),
        (
            "from,to\n#rust,#go\na,b\n",
            2,
            "--comments",
            "no",
            "#rust>#go a>b",
        ),
        ("from,to\n#old,edge\na,b\n", 2, "--comments", "yes", "a>b"),
    ] {
        refuses("g.csv", text, Some(line), flag);
        reads(&format!("g.csv {flag} {value}"), text, expected);
    }
}

#[test]
fn broken_rows_are_refused() {
    let header = "source,target,weight\n";
    for (rows, line, cause) in [
        ("a,,1\n", 2, "target vertex is missing"),
        ("a,b,\n", 2, "weight is missing"),
        ("a,b,1\nTotal,,1\n", 3, "missing"),
        ("a,b,0,5\n", 2, "found 4"),
        ("a,b,0.5\nb,c,\"0,5\"\n", 3, "--decimal"),
        ("\"a\nb\",c,1\nd,\"e,1\n", 4, "never closed"),
        ("a,\"b,1\nc,\"d\",1\n", 2, "closing quote"),
    ] {
        refuses("g.csv", format!("{header}{rows}"), Some(line), cause);
    }
    refuses(
        "g.tsv",
        "1\t2\t5\n2\t\t5\n3\t4\t5\n",
        Some(2),
        "target vertex is missing",
    );
    refuses(
        "g.csv --columns from,to",
        format!("{header}1,2,3\n"),
        Some(1),
        "\"source\", \"target\"",
    );
    refuses("g.csv --columns 1,9", "1,2\n", Some(1), "column 9");
    refuses("g.csv --columns 1,1", "1,2\n", None, "twice");
}
