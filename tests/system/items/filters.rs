//! Random filters, held against a plain evaluator.

use std::cmp::Ordering;

use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};

use super::column;
use crate::harness::*;

const TEXTS: [&str; 11] = ["", "a", "A", "ab", "a%b", "a_b", "a\\b", "it's", "10", "9", "ü"];
const NAMES: [&str; 4] = ["name", "item_number", "unit price", "xp-size"];

type Holds = Box<dyn Fn(&Value) -> bool>;

fn value(random: &mut StdRng) -> Value {
    match random.random_range(0..6) {
        0 => Value::Null,
        1 => json!(random.random_range(-2..12)),
        2 => json!(f64::from(random.random_range(0..12)) + 0.5),
        _ => json!(TEXTS.choose(random)),
    }
}

fn item(random: &mut StdRng) -> Value {
    let mut item = json!({});
    for name in NAMES {
        if random.random_ratio(4, 5) {
            item[name] = value(random);
        }
    }
    item
}

fn text_of(value: &Value) -> Option<String> {
    (!value.is_null()).then(|| value.as_str().map_or_else(|| value.to_string(), str::to_string))
}

/// A number compares with numbers and with text that spells one. Text compares with any value's text.
fn order(value: &Value, literal: &Value) -> Option<Ordering> {
    match literal {
        Value::Number(number) => text_of(value)?.parse::<f64>().ok()?.partial_cmp(&number.as_f64()?),
        _ => Some(text_of(value)?.cmp(&text_of(literal)?)),
    }
}

fn test(random: &mut StdRng, path: &str) -> (String, Holds) {
    let quoted = |text: &str| format!("'{}'", text.replace('\'', "''"));
    if random.random_ratio(1, 3) {
        let (function, text) =
            (*["contains", "startswith", "endswith"].choose(random).unwrap(), *TEXTS.choose(random).unwrap());
        let holds = move |value: &Value| {
            let (whole, part) = (text_of(value).map(|whole| whole.to_ascii_lowercase()), text.to_ascii_lowercase());
            whole.is_some_and(|whole| match function {
                "contains" => whole.contains(&part),
                "startswith" => whole.starts_with(&part),
                _ => whole.ends_with(&part),
            })
        };
        return (format!("{function}({path},{})", quoted(text)), Box::new(holds));
    }
    let (operator, literal) = (*["eq", "ne", "gt", "ge", "lt", "le"].choose(random).unwrap(), value(random));
    let written = format!("{path} {operator} {}", literal.as_str().map_or_else(|| literal.to_string(), quoted));
    let holds = move |value: &Value| {
        let order = order(value, &literal);
        let is_equal = order == Some(Ordering::Equal) || value.is_null() && literal.is_null();
        match operator {
            "eq" => is_equal,
            "ne" => !is_equal,
            "gt" => order.is_some_and(Ordering::is_gt),
            "ge" => order.is_some_and(Ordering::is_ge),
            "lt" => order.is_some_and(Ordering::is_lt),
            _ => order.is_some_and(Ordering::is_le),
        }
    };
    (written, Box::new(holds))
}

fn filter(random: &mut StdRng, depth: u32) -> (String, Holds) {
    let name = *NAMES.choose(random).unwrap();
    match random.random_range(0..if depth == 0 { 4 } else { 9 }) {
        0 | 1 => {
            let (text, holds) = test(random, &format!("[{name}]"));
            (text, Box::new(move |part| holds(&part[name])))
        }
        2 => {
            let (text, holds) = test(random, &format!("maker/[{name}]"));
            (text, Box::new(move |part| holds(&part["maker"][name])))
        }
        3 => {
            let (text, holds) = test(random, &format!("[Part Row]/[{name}]"));
            (text, Box::new(move |part| part["Part_Row"].as_array().unwrap().iter().any(|row| holds(&row[name]))))
        }
        4 => {
            let (text, holds) = filter(random, depth - 1);
            (format!("not ({text})"), Box::new(move |part| !holds(part)))
        }
        choice => {
            let ((left, first), (right, second)) = (filter(random, depth - 1), filter(random, depth - 1));
            match choice % 2 {
                // No parentheses on the outside of an `or`, so that precedence is tested too.
                0 => (format!("{left} or {right}"), Box::new(move |part| first(part) || second(part))),
                _ => (format!("({left}) and ({right})"), Box::new(move |part| first(part) && second(part))),
            }
        }
    }
}

#[test]
fn random_filters_agree_with_a_plain_evaluator() {
    let server = Server::start(&[]);
    let (api, mut random) = (server.admin().add_user("designer").0, StdRng::seed_from_u64(knob("SEED", 1)));
    let parts: Vec<_> = (0..60)
        .map(|number| {
            let mut part = item(&mut random);
            part["number"] = json!(number);
            part["Part_Row"] = (0..random.random_range(0..3)).map(|_| item(&mut random)).collect();
            if random.random_ratio(2, 3) {
                part["maker"] = item(&mut random);
            }
            api.create("Part", part.clone());
            part
        })
        .collect();
    let mut selective = 0;
    for _ in 0..knob("FILTERS", 400) {
        let (text, holds) = filter(&mut random, 3);
        let expected: Vec<_> = parts.iter().filter(|part| holds(part)).map(|part| part["number"].clone()).collect();
        let query: String = form_urlencoded::byte_serialize(text.as_bytes()).collect();
        selective += usize::from((1..parts.len()).contains(&expected.len()));
        assert_eq!(column(&api, &format!("Part?$select=number&$filter={query}"), "number"), json!(expected), "{text}");
    }
    assert!(selective > 100);
}
