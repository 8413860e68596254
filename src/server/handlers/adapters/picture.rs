//! Making a PNG small enough for the width and the height that a client has room for.

use std::io::Cursor;

use bytes::Bytes;
use chunkvault_base::cpu;
use chunkvault_base::memory::Budget;
use futures_util::TryStreamExt;
use png::{BitDepth, Decoder, Encoder, Limits, Transformations};

use crate::server::app::App;
use crate::server::handlers::download::read_audited;
use crate::vault::{Code, Download, Result};

/// What every PNG starts with, up to its width and its height.
const START: &[u8] = b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR";
const HEADER_BYTES: u64 = START.len() as u64 + 8;
/// The memory for each pixel: four channels as decoded, and at most as much again in the smaller picture and its PNG.
const PIXEL_BYTES: usize = 12;
/// What the decoder may take besides the pixels.
const DECODER_BYTES: usize = 8 << 20;

/// A width and a height.
type Size = (u32, u32);

/// Returns a picture scaled down to fit within `bounds`. It gives none for one that fits already, or is no PNG.
pub async fn shrunk(app: &App, file: &Download, bounds: Size, memory: &Budget) -> Result<Option<Bytes>> {
    let header = app.vault()?.downloads.read(file, 0..file.size.min(HEADER_BYTES)).await?;
    let Some(size) = size_in(&header.try_collect::<Vec<_>>().await?.concat()) else { return Ok(None) };
    let Some(smaller) = fitted(size, bounds) else { return Ok(None) };

    let pixel_bytes = (size.0 as usize).saturating_mul(size.1 as usize).saturating_mul(PIXEL_BYTES);
    let file_bytes = usize::try_from(file.size).unwrap_or(usize::MAX);
    let charge = memory.charge(pixel_bytes.saturating_add(file_bytes).saturating_add(DECODER_BYTES))?;
    let mut png = Vec::with_capacity(file_bytes);
    let mut pieces = read_audited(app, file, 0..file.size).await?;
    while let Some(piece) = pieces.try_next().await? {
        png.extend_from_slice(&piece);
    }

    let scale = move || {
        let _charge = charge;
        scaled(&png, smaller).map_err(|error| error.to_string())
    };
    match cpu::run_by_size(pixel_bytes, scale).await? {
        Ok(png) => Ok(Some(memory.cover(png.into()))),
        Err(cause) => Code::BadRequest.fail(format!("the picture cannot be scaled ({cause}); ask without a bound")),
    }
}

fn size_in(header: &[u8]) -> Option<Size> {
    let (width, height) = header.strip_prefix(START)?.split_first_chunk()?;
    Some((u32::from_be_bytes(*width), u32::from_be_bytes(*height.first_chunk()?)))
}

/// Returns the largest size of the same shape that is within the bounds, unless the picture is so already.
fn fitted((width, height): Size, (max_width, max_height): Size) -> Option<Size> {
    let factor = (f64::from(max_width) / f64::from(width)).min(f64::from(max_height) / f64::from(height));
    let scaled = |length: u32, max: u32| ((f64::from(length) * factor).round() as u32).clamp(1, max.max(1));
    (factor < 1.0).then(|| (scaled(width, max_width), scaled(height, max_height)))
}

/// Each new pixel is the mean of those that it covers.
fn scaled(png: &[u8], (width, height): Size) -> anyhow::Result<Vec<u8>> {
    let mut decoder = Decoder::new_with_limits(Cursor::new(png), Limits { bytes: DECODER_BYTES });
    decoder.set_transformations(Transformations::normalize_to_color8());
    let mut reader = decoder.read_info()?;
    let mut pixels = vec![0; reader.output_buffer_size().unwrap_or_default()];
    let frame = reader.next_frame(&mut pixels)?;
    anyhow::ensure!(frame.width >= width && frame.height >= height, "its first frame is smaller than the whole");

    let channels = frame.color_type.samples();
    let covered = |index: u32, new: u32, old: u32| {
        let start_of = |index: u32| (u64::from(index) * u64::from(old) / u64::from(new)) as usize;
        start_of(index)..start_of(index + 1)
    };
    let mut smaller = Vec::with_capacity(width as usize * height as usize * channels);
    for rows in (0..height).map(|row| covered(row, height, frame.height)) {
        for columns in (0..width).map(|column| covered(column, width, frame.width)) {
            let mut sums = [0u64; 4];
            for row in rows.clone() {
                let line = &pixels[row * frame.line_size..][columns.start * channels..columns.end * channels];
                line.iter().enumerate().for_each(|(index, value)| sums[index % channels] += u64::from(*value));
            }
            let count = (rows.len() * columns.len()) as u64;
            smaller.extend(sums[..channels].iter().map(|sum| (sum / count) as u8));
        }
    }

    let mut written = Vec::new();
    let mut encoder = Encoder::new(&mut written, width, height);
    encoder.set_color(frame.color_type);
    encoder.set_depth(BitDepth::Eight);
    let mut writer = encoder.write_header()?;
    writer.write_image_data(&smaller)?;
    writer.finish()?;
    Ok(written)
}
