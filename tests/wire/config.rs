use std::path::Path;

use udpstx::internals::config::ServerConfig;
use udpstx::internals::config::keys::parse_key_file;
use udpstx::internals::config::text::Text;
use udpstx::internals::control::keys::{Key, KeyTable, Quota};
use udpstx::internals::units::{Rate, SECOND, WallTime};
use udpstx::internals::wire::key::Secret;

const EXAMPLE: &str = include_str!("../../config/udpstx.toml");

fn parse(bytes: impl AsRef<[u8]>) -> Result<ServerConfig, String> {
    ServerConfig::parse(&Text::decode(Path::new("u.toml"), bytes.as_ref())).map_err(|error| error.to_string())
}

fn keys(bytes: impl AsRef<[u8]>) -> Result<KeyTable, String> {
    parse_key_file(&Text::decode(Path::new("keys"), bytes.as_ref())).map_err(|error| error.to_string())
}

/// The example, with `marker` taken off each line that holds a setting.
fn uncommented(text: &str, marker: &str) -> String {
    let is_setting = |rest: &&str| {
        *rest == "[[key]]" || rest.split_once(" = ").is_some_and(|(name, _)| !name.contains(' '))
    };
    text.lines()
        .map(|line| line.strip_prefix(marker).filter(is_setting).unwrap_or(line).to_owned() + "\n")
        .collect()
}

pub fn everything_set() -> String {
    uncommented(&uncommented(EXAMPLE, "#"), "# ")
}

#[test]
fn the_examples_defaults_are_the_defaults() {
    let defaults = ServerConfig { key_file: Some("keys.toml".into()), ..ServerConfig::default() };
    assert!(uncommented(EXAMPLE, "#").contains("\nmax_connections = 4096\n"));
    assert_eq!((parse(EXAMPLE), parse(uncommented(EXAMPLE, "#"))), (Ok(defaults.clone()), Ok(defaults)));
}

#[test]
fn the_examples_other_settings_take_effect() {
    let config = parse(everything_set()).unwrap();
    assert_eq!(
        (config.test_ports, config.datapath.interfaces),
        (Some(40_000..=49_999), vec!["enp1s0".to_owned()])
    );
    assert_eq!(
        (config.policy.limits.downstream, config.policy.limits.deny.len()),
        (Some(Rate::mbps(90_000)), 2)
    );
    assert_eq!((config.metrics.unwrap().port(), config.datapath.cpus), (9469, vec![2, 3, 4, 5]));
    assert_eq!(config.policy.quotas.source, Quota { tests: Some(24), bytes: Some(50_000_000_000) });
    assert_eq!([0, 1].map(|id| config.policy.quota_of_key(id).tests), [Some(1_000_000), Some(5000)]);
    let key = config.policy.keys.get(1).unwrap();
    assert_eq!(
        (key.name.as_deref(), key.send.start),
        (Some("gateways 2027"), Some(WallTime(1_798_761_600 * SECOND)))
    );
}

/// The same text as editors save it. Its comment has an e with an acute accent.
fn as_people_save_it(text: &str) -> Vec<Vec<u8>> {
    let text = format!("# r\u{E9}seau\n{text}");
    let marked = format!("\u{FEFF}{}", text.replace('\n', "\r\n"));
    let utf16 = |text: &str, order: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(order).collect();
    vec![
        text.replace('\n', "\r\n").into(),
        text.replace('\n', "\r").into(),
        utf16(&marked, u16::to_le_bytes),
        utf16(&marked, u16::to_be_bytes),
        utf16(&text, u16::to_le_bytes),
        text.chars().map(|c| c as u8).collect(),
        marked.into(),
    ]
}

#[test]
fn files_read_the_same_however_they_were_saved() {
    for bytes in as_people_save_it(&everything_set()) {
        assert_eq!(parse(bytes), parse(everything_set()));
    }
    let expected = KeyTable(
        [(0, "first"), (7, "second")]
            .map(|(id, secret)| Key::new(id, Secret::new(secret.as_bytes()).unwrap()))
            .into(),
    );
    for text in [
        "0,first\t# one\n\n 7 , second,\n",
        "0;first\n;\n7;second;# two\n",
        "sep=;\nKey ID;Key\n0 ; first # one\n7;\"second\"",
        "\"# id\",\"key\"\n\"0\",\"first\"\n\"\",\"\"\n\"7\",\"second\",\"\"",
        "\"0\";\"first\"\n\"7\"\t\"second\"",
        "id,secret\n0.0,first,,\n,,,\n7.00E+00\tsecond",
        "[[key]]\nsecret = 'first'\n[[key]]\nid = 7\nsecret = \"second\"",
    ] {
        for bytes in as_people_save_it(text) {
            assert_eq!(keys(bytes).as_ref(), Ok(&expected));
        }
    }
}

#[test]
fn a_key_line_that_ob_udpst_reads_keeps_its_quotes_and_semicolons() {
    for secret in ["\"quoted\"", "semi;colon", ";first"] {
        for separator in [",", " ", "\t"] {
            let expected = KeyTable(vec![Key::new(7, Secret::new(secret.as_bytes()).unwrap())]);
            assert_eq!(keys(format!("7{separator}{secret}")), Ok(expected));
        }
    }
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, "0,plain\n7,\"quoted\"\n#N/A,lost").unwrap();
    let config = ServerConfig { key_file: Some(file.path().into()), ..ServerConfig::default() };
    let warnings = config.load_keys().unwrap().warnings;
    assert!(
        warnings[0].contains(":2: the quotes count as") && warnings[1].contains(":3: a spreadsheet's error")
    );
}

#[test]
fn privacy_keeps_a_prefix_or_a_name_for_it_and_never_the_port() {
    let masked = |settings: &str, client: &str| {
        parse(format!("[privacy]\n{settings}")).unwrap().privacy.mask(client.parse().unwrap()).to_string()
    };
    assert_eq!(masked("", "192.0.2.77:5000"), "192.0.2.77:5000");
    assert_eq!(masked("addresses = 'truncated'", "192.0.2.77:5000"), "192.0.2.0:0");
    assert_eq!(masked("addresses = 'truncated'", "[2001:db8:1:2::3]:5000"), "[2001:db8:1::]:0");
    assert_eq!(masked("addresses = 'truncated'\nipv4_prefix = 0", "192.0.2.77:5000"), "0.0.0.0:0");

    // From `openssl dgst -sha256 -hmac`, over "prefix 192.0.2.0" and "address 192.0.2.77".
    let keyed = "addresses = 'pseudonym'\nsecret = 'sixteen-byte-key'";
    let name = masked(keyed, "192.0.2.77:5000");
    assert_eq!(name, "[fd9a:6adf:94eb:0:dc3a:fe7f:301a:fba]:0");
    let neighbour = masked(keyed, "192.0.2.78:5000");
    assert!(neighbour != name && neighbour[..15] == name[..15]);
    assert_eq!(masked(keyed, "192.0.2.77:6000"), name);
    assert_ne!(masked(&keyed.replace("key'", "kez'"), "192.0.2.77:5000")[..15], name[..15]);
}

#[test]
fn an_error_names_the_file_the_line_and_the_cure() {
    for (text, expected) in [
        (
            "[limits]\n\nmax_conections = 5",
            "u.toml:3: limits.max_conections is not a setting; did you mean limits.max_connections?",
        ),
        ("[limit]", "u.toml:1: limit is not a setting; did you mean limits?"),
        ("[limits]\nmax_dscp = 64", "u.toml:2: limits.max_dscp must be a whole number from 0 to 63"),
        (
            "[limits]\nmax_duration = \"60\"",
            "u.toml:2: limits.max_duration must be a whole number from 1 to 3600",
        ),
        ("[server]\njumbo = \"yes\"", "u.toml:2: server.jumbo must be true or false, without quotes"),
        (
            "[datapath]\nmode = \"XDP\"",
            "u.toml:2: datapath.mode must be one of \"auto\", \"xdp\", \"socket\"; the nearest is \"xdp\"",
        ),
        (
            "[datapath]\nring_size = 1000",
            "u.toml:2: datapath.ring_size must be a power of two from 256 to 65536",
        ),
        (
            "[limits]\nallow = [\n\"::/0\",\n\"1.2.3/8\"]",
            "u.toml:4: limits.allow must be a prefix, such as \"192.0.2.0/24\"",
        ),
        (
            "[privacy]\naddresses = 'pseudonym'",
            "u.toml:1: pseudonyms need privacy.secret; `udpstx keygen` prints a good one",
        ),
        ("[privacy]\nsecret = 'short'", "u.toml:2: privacy.secret must have 16 to 64 bytes"),
        ("[limits]\nipv4_prefix = 64", "u.toml:2: limits.ipv4_prefix must be a whole number from 0 to 32"),
        ("[key]\nsecret = \"a\"", "u.toml:1: key must be written as [[key]]"),
        ("[[key]]\nsecret = \"a\"\n[[key]]\nsecret = \"b\"", "u.toml:3: key id 0 is used twice"),
        (
            "[[key]]\nsecret = \"a\"\nmin_mode = 3",
            "u.toml:1: key.min_mode = 3 needs a secret of exactly 16 bytes",
        ),
        (
            "[[key]]\nsend_from = 2027-01-01",
            "u.toml:2: key.send_from must be a time with its offset, such as 2027-01-31T00:00:00Z",
        ),
    ] {
        assert_eq!(parse(text).unwrap_err(), expected);
    }
}

#[test]
fn a_pasted_space_or_quote_is_named() {
    for text in ["[limits]\nmax_dscp =\u{A0}3", "[log]\nlevel = \u{201C}info\u{201D}"] {
        assert!(parse(text).unwrap_err().ends_with("a non-breaking space or a curly quote"));
    }
}

#[test]
fn no_error_shows_a_secret() {
    let long = "8675309".repeat(10);
    let tables = [
        "secret = 8675309",
        "secret = x8675309",
        "secret = \"8675309",
        "id = \"8675309\"",
        "secert = \"8675309\"",
        "8675309",
    ];
    let texts = tables.map(|line| format!("[[key]]\n{line}")).into_iter();
    for text in texts
        .chain(["#\n8675309,0", "#\n0;867#5309", "#\n\"0\",\"867,5309\"", "#\n0,867 5309"].map(String::from))
        .chain([format!("#\n0,{long}")])
    {
        let error = keys(&text).unwrap_err();
        assert!(
            error.starts_with("keys:2: ") && !error.contains("867") && !error.contains("5309"),
            "{error}"
        );
    }
}

#[test]
fn a_secret_in_an_unknown_code_page_is_refused_rather_than_guessed() {
    for bytes in [&b"0,cl\xE9"[..], b"[[key]]\nsecret = \"cl\xE9\""] {
        assert!(keys(bytes).unwrap_err().ends_with("save the file as UTF-8"));
    }
}

#[test]
fn a_file_without_end_is_refused_at_once() {
    assert!(
        ServerConfig::read(Path::new("/dev/zero")).unwrap_err().to_string().contains("larger than 1 MiB")
    );
}
