//! A study of result logs, as it is written for people and for machines.

pub mod csv;
pub mod html;
pub mod json;
pub mod text;
mod wording;
