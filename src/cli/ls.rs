//! `chunkvault ls`: lists the File items that the user may read.

use anyhow::Result;
use clap::Args;
use serde_json::Value;

use super::connect::Connection;
use super::output;
use crate::client::entities::literal;

/// The arguments of `chunkvault ls`.
#[derive(Args)]
#[command(
    after_help = "Prints the id, size, time (UTC) and name of each file, with tabs between.\n\nExample:\n  chunkvault ls .stp"
)]
pub struct Ls {
    /// Only the files whose names contain this text; there are no wildcards
    text: Option<String>,
    /// One JSON object a line
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    connection: Connection,
}

impl Ls {
    /// Prints the files as their pages arrive.
    pub async fn run(self) -> Result<()> {
        let mut query = "File?$select=filename,file_size,created_on".to_string();
        if let Some(text) = &self.text {
            query += &format!("&$filter=contains(filename,{})", literal(text));
        }
        let print = if self.json { print_as_json } else { print_as_columns };

        let client = self.connection.connect().await?;
        client.each_entity(&query, print).await
    }
}

/// Prints a File without OData's annotations.
fn print_as_json(mut file: Value) -> Result<()> {
    if let Some(properties) = file.as_object_mut() {
        properties.retain(|name, _| !name.starts_with('@'));
    }
    output::line(file)
}

fn print_as_columns(file: Value) -> Result<()> {
    output::columns(&[&file["id"], &file["file_size"], &file["created_on"], &file["filename"]])
}
